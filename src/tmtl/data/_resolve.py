"""Which modality, which cells and which column: the one place that decides."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample, suggest
from tmtl.data._matrices import in_memory
from tmtl.data.names import declared_types, kind_of, may_mean_proteins

DEFAULT_DOMAIN_KEY = "cell_type"
GEX_ONLY_HINT = "If it came from scanpy's 10x reader, read it again with gex_only=False, or with ts.read."


def find_modality(names: Collection[str], kind: str, given: str | None) -> str:
    """The modality of that kind ("rna" or "prot") among `names`."""
    if given is not None:
        if given not in names:
            raise KeyError(f"{kind}_mod={given!r} is not a modality. {suggest(given, names)}")
        return given
    found = [name for name in names if kind_of(name) == kind]
    if not found and kind == "prot":
        found = [name for name in names if may_mean_proteins(name)]
    if len(found) == 1:
        return found[0]
    noun = "RNA" if kind == "rna" else "protein"
    if found:
        raise ValueError(f"Several modalities could be the {noun} one: {sample(found)}. Choose with {kind}_mod=.")
    hint = f" If the antibodies are in a file of their own, read both files. {GEX_ONLY_HINT}" if kind == "prot" else ""
    raise ValueError(f"The data has no {noun} modality, only {sample(names, 10)}. Name it with {kind}_mod=.{hint}")


def find_modalities(names: Collection[str], rna_mod: str | None, prot_mod: str | None) -> tuple[str, str]:
    """The RNA and the protein modality among `names`."""
    rna, prot = find_modality(names, "rna", rna_mod), find_modality(names, "prot", prot_mod)
    if rna == prot:
        raise ValueError(f"rna_mod and prot_mod must differ, but both are {rna!r}.")
    return rna, prot


def resolve_modalities(mdata: MuData, rna_mod: str | None = None, prot_mod: str | None = None) -> tuple[str, str]:
    """The names of the RNA and the protein modality."""
    if not isinstance(mdata, MuData):
        hint = f" Convert it with ts.from_anndata, which needs the antibodies too. {GEX_ONLY_HINT}"
        raise TypeError(f"Expected a MuData, not {type(mdata).__name__}.{hint if isinstance(mdata, AnnData) else ''}")
    if prot_mod is not None and prot_mod not in mdata.mod and "prot" in mdata.mod:
        types = declared_types(in_memory(mdata.mod["prot"].var))  # antibodies of type `Custom` became "prot"
        if types is not None and {name.lower() for name in types} == {str(prot_mod).lower()}:
            prot_mod = "prot"
    return find_modalities(list(mdata.mod), rna_mod, prot_mod)


def require_writable(mdata: MuData) -> None:
    """Refuse an object on which a result would be lost."""
    if mdata.is_view:
        raise ValueError(
            "This MuData is a view of another, so the result would be lost. Call .copy() on it first, "
            "as in mdata = mdata[mask].copy()."
        )


def require_unique_cells(cells_by_place: Mapping[str, pd.Index]) -> None:
    """Refuse repeated barcodes, which cannot be matched by name."""
    repeated = [
        f"{place} repeats {sample(cells[cells.duplicated()].unique())}"
        for place, cells in cells_by_place.items()
        if not cells.is_unique
    ]
    if repeated:
        raise ValueError(
            f"Duplicate barcodes cannot be matched: {'; '.join(repeated)}. Make them unique in the same way "
            "everywhere, by adding the sample's name or with .obs_names_make_unique()."
        )


def shared_cells(cells_by_place: Mapping[str, pd.Index]) -> pd.Index:
    """The cells that two places share, in the order of the first."""
    require_unique_cells(cells_by_place)
    (first_place, first), (second_place, second) = cells_by_place.items()
    shared = first[second.get_indexer(first) >= 0]
    if shared.empty:
        stems = barcode_stems(first).intersection(barcode_stems(second))
        cause = "They differ by a suffix such as '-1'. " if len(stems) else ""
        raise ValueError(
            f"No barcodes overlap: {first_place} has {sample(first)} and {second_place} has {sample(second)}. "
            f"{cause}Give the same cells the same names in both."
        )
    return shared


def barcode_stems(cells: pd.Index) -> pd.Index:
    """Barcodes without a suffix such as "-1", which R turns into ".1"."""
    return cells.astype(str).str.replace(r"[-.]\d+$", "", regex=True)


def has_labels(data: MuData | AnnData, key: str) -> bool:
    """Whether `key` names a column of cell annotations."""
    return bool(_label_columns(*_obs_tables(data), key))


def resolve_labels(data: MuData | AnnData, key: str) -> pd.Series:
    """Each cell's label as text, or None where it has none, indexed by cell name."""
    obs, modality_obs = _obs_tables(data)
    columns = _label_columns(obs, modality_obs, key)
    if not columns:
        known = [column for table in (obs, *modality_obs.values()) for column in table.columns]
        raise KeyError(f"There is no column {key!r} in .obs. {suggest(key, known)}")
    if all(table.index.equals(obs.index) for table in columns.values()) and not obs.index.is_unique:
        # Barcodes that repeat between batches stand in the same rows everywhere.
        first, *others = map(labels_as_text, columns.values())
        if all((first == other).all() for other in others):
            return pd.Series(first, index=obs.index, dtype=object, name=key)
    require_unique_cells({".obs": obs.index} | {place: column.index for place, column in columns.items()})

    cells = obs.index
    for table in modality_obs.values():  # .obs lags behind the modalities until update() is called
        cells = cells.append(table.index[cells.get_indexer(table.index) < 0].unique())
    labels = np.full(len(cells), None, dtype=object)
    origins = np.full(len(cells), "", dtype=object)
    for place, column in columns.items():
        rows, values = cells.get_indexer(column.index), labels_as_text(column)
        clashes = (origins[rows] != "") & (labels[rows] != values)
        if clashes.any():
            row, other = rows[clashes][0], values[clashes][0]
            raise ValueError(
                f"{origins[row]} and {place} disagree on {key!r} for {clashes.sum()} cells: {str(cells[row])!r} is "
                f"{labels[row]!r} in one and {other!r} in the other. Delete the stale column, or name one "
                f"modality's column, as in '{next(iter(modality_obs))}:{key}'."
            )
        labels[rows], origins[rows] = values, place
    return pd.Series(labels, index=cells, dtype=object, name=key)


def labels_as_text(column: pd.Series) -> np.ndarray:
    """Labels as `str`, with None for missing and blank ones."""
    codes, values = pd.factorize(column)
    values = values.astype(values.categories.dtype) if isinstance(values, pd.CategoricalIndex) else values
    if isinstance(values, pd.DatetimeIndex):
        values = values.astype(str)  # without a time, if all are midnights
    elif values.dtype.kind == "f":
        values = values.to_numpy(getattr(values.dtype, "numpy_dtype", None))  # a float32 keeps its short spelling
    # Integer labels become floats as soon as one is missing.
    texts = [str(int(v)) if isinstance(v, float | np.floating) and float(v).is_integer() else str(v) for v in values]
    return np.array([*(text if text.strip() else None for text in texts), None], dtype=object)[codes]


def _obs_tables(data: MuData | AnnData) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    modalities = data.mod if isinstance(data, MuData) else {}
    return in_memory(data.obs), {name: in_memory(adata.obs) for name, adata in modalities.items()}


def _label_columns(obs: pd.DataFrame, modality_obs: Mapping[str, pd.DataFrame], key: str) -> dict[str, pd.Series]:
    if not isinstance(key, str):
        raise TypeError(f"A key must be the name of a column in .obs, not {type(key).__name__}.")
    modality, _, column = key.partition(":")
    if modality in modality_obs and column in modality_obs[modality]:  # not the copy in .obs, which may be stale
        return {f"mdata[{modality!r}].obs": modality_obs[modality][column]}
    tables = {".obs": obs} | {f"mdata[{name!r}].obs": table for name, table in modality_obs.items()}
    if found := {place: table[key] for place, table in tables.items() if key in table}:
        return found
    # One modality taken out of a MuData has the column without the prefix, and so has the .obs of `ts.read`.
    if column in obs and (kind_of(modality) or modality in modality_obs):
        return {".obs": obs[column]}
    prefixed = [f"{name}:{key}" for name in ("rna", "RNA", "gex", "GEX") if f"{name}:{key}" in obs]
    return {".obs": obs[prefixed[0]]} if prefixed and not modality_obs else {}
