"""Choosing the genes of a targeted assay, so that they predict the proteins of CITE-seq cells."""

from ._panel import choose_panel
from ._request import PanelRequest
