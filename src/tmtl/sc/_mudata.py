"""Building and updating a MuData in the same way on mudata 0.3 and 0.4."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

import mudata
import pandas as pd
from anndata import AnnData
from mudata import MuData


@contextmanager
def no_pulling() -> Iterator[None]:
    """Keep the modalities' columns out of `.obs` and `.var`, where mudata 0.3 would leave copies that go stale."""
    pulls_by_default = not hasattr(mudata, "settings")
    with mudata.set_options(pull_on_update=False) if pulls_by_default else nullcontext(), warnings.catch_warnings():
        # A gene and its protein often share a name, and repeated names are dealt with where they matter.
        warnings.filterwarnings("ignore", message=".*(names are not unique|_names should not be present)")
        warnings.filterwarnings("ignore", message="The inplace keyword")  # from mudata's own use of pandas
        yield


def build_mudata(modalities: Mapping[str, AnnData], obs: pd.DataFrame) -> MuData:
    """A MuData whose `.obs` holds the columns of `obs`, matched by cell name."""
    with no_pulling():
        mdata = MuData(dict(modalities))
    mdata.obs = obs.reindex(mdata.obs_names)
    return mdata


def replace_modalities(mdata: MuData, modalities: Mapping[str, AnnData]) -> None:
    """Swap in new modalities, and bring the annotations of `mdata` in step with their cells."""
    for name, adata in modalities.items():
        mdata.mod[name] = adata
    with no_pulling():
        mdata.update()
