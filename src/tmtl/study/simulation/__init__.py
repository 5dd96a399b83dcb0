"""The two simulation studies of Lim and Kolar. The values in ``published.csv`` are theirs."""

from ._compare import METRICS as METRICS
from ._compare import plot, summarize
from ._compare import setting_names as setting_names
from ._generate import Setting, draw_coefficients, draw_data, settings
from ._replicate import run

__all__ = ["Setting", "draw_coefficients", "draw_data", "plot", "run", "settings", "summarize"]
