"""MatrixMarket files with their lists of names, as Cell Ranger, STARsolo, Parse, kb and alevin-fry write them."""

import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from tmtl._limits import require_memory
from tmtl._text import sample
from tmtl.data.names import kind_of, may_mean_proteins
from tmtl.io._delimited import (
    CELL_HEADER,
    FEATURE_HEADER,
    MISSING,
    Row,
    are_row_numbers,
    as_grid,
    read_rows,
)
from tmtl.io._files import InputError, open_bytes, reading
from tmtl.io._tenx import warn_of_stains
from tmtl.io._typed_columns import typed_column

logger = logging.getLogger(__name__)

_LIST_SUFFIXES = (".tsv.gz", ".tsv", ".txt.gz", ".txt", ".csv.gz", ".csv")
_CELLS_IN_ROWS = re.compile(r"cells_x_|quants_mat|(count_matrix|(?<![A-Za-z])DGE)\.mtx")
# kb's nac workflow writes a matrix for each state of splicing. The counts of a gene are the sum of the first three.
_SPLICING_STATES = ("mature", "nascent", "ambiguous")
_KB_STATE = re.compile(r"\.(mature|nascent|ambiguous|total|cell|nucleus)(?=\.mtx)")
_SYMBOL_HEADER = re.compile(r"(gene|feature)?[-_. ]?(short[-_. ]?)?(name|symbol)s?", re.IGNORECASE)
_TYPE_HEADER = re.compile(r"(feature[-_. ]?)?types?", re.IGNORECASE)


def matrices_in(folder: Path) -> list[Path]:
    """The folder's MatrixMarket files, each once if it is there both packed and unpacked, or in several parts."""
    files = sorted(file for pattern in ("*.mtx", "*.mtx.gz") for file in folder.glob(pattern) if file.name[0] != ".")
    files = [file for file in files if "matrix.mtx" in file.name] or files
    files = [file for file in files if file.suffix != ".gz" or file.with_suffix("") not in files]
    wholes: dict[str, Path] = {}
    for file in sorted(files, key=lambda file: (".total.mtx" not in file.name, ".mature.mtx" not in file.name)):
        wholes.setdefault(_KB_STATE.sub("", file.name), file)
    return sorted(wholes.values())


def matrix_files(path: Path) -> list[Path]:
    """The files that are read, given their folder or the matrix: first the matrix, its features and its barcodes."""
    matrices = [path] if path.is_file() else matrices_in(path)
    if len(matrices) > 1:
        raise InputError(f"{path} holds several matrices. Pass the path of one, such as {matrices[0]}.")
    matrix = matrices[0]
    stem = _KB_STATE.sub("", matrix.name).partition(".mtx")[0]
    before, word, after = stem.rpartition("matrix")
    prefix = re.sub(r"(count_matrix|DGE)$", "", stem)  # of Parse's files, on GEO

    def beside(*kinds: str) -> Path | None:
        stems = [f"{before}{kind}{after}" for kind in kinds if word]
        stems += [f"{start}{kind}" for start in (f"{stem}.", f"{stem}_", prefix) for kind in kinds]
        if len(matrices_in(matrix.parent)) == 1:
            stems += kinds
        files = (matrix.parent / f"{stem}{suffix}" for suffix in _LIST_SUFFIXES for stem in stems)
        return next(filter(Path.is_file, files), None)

    lists = []
    for kinds in (
        ("features", "genes", "all_genes", "target_genes", "cols"),
        ("barcodes", "cells", "cell_metadata", "rows"),
    ):
        if (file := beside(*kinds)) is None:
            raise FileNotFoundError(
                f"{matrix.parent} has no {f'{before}{kinds[0]}{after}' if word else kinds[0]}.tsv beside "
                f"{matrix.name}. A matrix needs lists of its features and barcodes, under the names that Cell Ranger, "
                "Parse, kb or alevin-fry gives them."
            )
        lists.append(file)
    others = [beside("genes.names")]
    if ".mature.mtx" in matrix.name:
        others += [matrix.with_name(matrix.name.replace(".mature.", f".{state}.")) for state in _SPLICING_STATES[1:]]
    return [matrix, *lists, *(file for file in others if file is not None and file.is_file())]


def read_matrix_folder(path: Path, encoding: str | None) -> AnnData:
    """All features of a matrix folder. scanpy's reader would refuse every layout but Cell Ranger's."""
    matrix_path, features_path, barcodes_path, *others = matrix_files(path)
    matrix = _read_matrix(matrix_path)
    for part in (file for file in others if ".mtx" in file.name):
        logger.info("Adding the counts of %s to those of %s.", part.name, matrix_path.name)
        with reading(part):
            matrix = matrix + _read_matrix(part)
    n_rows, n_columns = matrix.shape
    features = _read_list(features_path, encoding, FEATURE_HEADER, matrix.shape)
    barcodes = _read_list(barcodes_path, encoding, CELL_HEADER, matrix.shape)
    if sorted((n_rows, n_columns)) != sorted((len(features), len(barcodes))):
        raise InputError(
            f"{matrix_path} has {n_rows} features and {n_columns} cells, but {features_path.name} lists "
            f"{len(features)} and {barcodes_path.name} {len(barcodes)}. Use the files of one run, with no headers."
        )
    cells_are_rows = n_rows != len(features) or (n_rows == n_columns and _CELLS_IN_ROWS.search(matrix_path.name))
    for names_path in (file for file in others if ".mtx" not in file.name and features.shape[1] == 1):
        symbols = _read_list(names_path, encoding, FEATURE_HEADER, matrix.shape)
        if len(symbols) != len(features):
            raise InputError(f"{names_path} lists {len(symbols)} genes, and {features_path.name} {len(features)}.")
        features = pd.DataFrame({0: features.iloc[:, 0].to_numpy(), 1: symbols.iloc[:, 0].to_numpy()})
    for table, table_path in ((features, features_path), (barcodes, barcodes_path)):
        if (table.iloc[:, : 1 if _has_header(table) else 3] == "").any(axis=None):
            raise InputError(f"{table_path} has empty cells. Use the file as it was written.")
    matrix, var = _summed_over_splicing((matrix if cells_are_rows else matrix.T).tocsr(), _feature_table(features))
    warn_of_stains(var, path)
    return AnnData(matrix, obs=_cell_table(barcodes, barcodes_path), var=var)


def _read_matrix(path: Path) -> sparse.coo_matrix:
    from scipy.io import mmread

    with reading(path), open_bytes(path) as file:
        size_line = next(line for line in file if line.strip() and not line.startswith(b"%"))
        _, _, n_entries = map(int, size_line.split())
        require_memory(32 * n_entries, f"Reading {path}", "Use the filtered matrix, or convert it to .h5ad.")
        file.seek(0)
        return mmread(file, spmatrix=True).astype(np.float32)


def _read_list(path: Path, encoding: str | None, header: re.Pattern[str], sizes: tuple[int, int]) -> pd.DataFrame:
    """The rows of a list of names. Its columns are numbered, unless it has a header."""
    is_csv = ".csv" in path.suffixes
    rows = list(read_rows(path, encoding, None if is_csv else "\t"))
    for position, row in enumerate(rows[:5]):  # whatever stands above a header is a title
        words = set(row.cells).difference(*(other.cells for other in rows[:6] if other is not row))  # not a type, ADT
        is_header = any(header.fullmatch(word) or word.lower() in ("x", "id") for word in words)
        if is_header and len(rows) - position - 1 in sizes and not (position == 0 and _are_both_sizes(rows, sizes)):
            table = as_grid(rows[position:])
            names = list(table.iloc[0])
            if len(row.cells) == len(names) - 1:  # R writes no cell above the row names
                names = ["", *names[:-1]]
            table = table[1:].set_axis(names, axis=1)
            is_used = [bool(name) or not (are_row_numbers(c) or (c == "").all()) for name, c in table.items()]
            return table.loc[:, is_used]
    return as_grid(rows)


def _are_both_sizes(rows: list[Row], sizes: tuple[int, int]) -> bool:
    """Whether the list fits the matrix with its first row too, which is then a name such as the gene VARS."""
    return len(rows) in sizes and rows[0].width == 1 and rows[0].cells[0].isupper()


def _has_header(table: pd.DataFrame) -> bool:
    return any(isinstance(name, str) for name in table.columns)


def _cell_table(barcodes: pd.DataFrame, path: Path) -> pd.DataFrame:
    """The barcodes, and under a header, as in Parse's cell_metadata.csv, the cells' annotations."""
    if not _has_header(barcodes):
        return pd.DataFrame(index=list(barcodes[0]))
    if not barcodes.columns.is_unique:
        raise InputError(f"{path} needs a different name for each column, but has {sample(barcodes.columns, 10)}.")
    key = next(filter(CELL_HEADER.fullmatch, barcodes.columns), barcodes.columns[0])
    columns = {name.replace("/", "_"): typed_column(barcodes[name]) for name in barcodes if name and name != key}
    return pd.DataFrame(columns, index=list(barcodes[key]))


def _feature_table(features: pd.DataFrame) -> pd.DataFrame:
    """From a name; an ID and a name; a name and a type; or all three. A header may give them another order."""
    if _has_header(features) and features.shape[1] > 1 and features.columns.is_unique:
        symbol, kind = (next(filter(name.fullmatch, features), None) for name in (_SYMBOL_HEADER, _TYPE_HEADER))
        ids = next((name for name in features if re.search("(?i)id$|ensembl", name) and name != symbol), None)
        if symbol is None and ids is not None and set(features) <= {ids, kind, "genome"}:
            symbol = ids
        if symbol is not None:
            names = features[symbol].mask(features[symbol].isin(MISSING), features[ids or symbol])
            chosen = {"gene_ids": ids, "feature_types": kind, "genome": "genome" if "genome" in features else None}
            return pd.DataFrame({new: list(features[old]) for new, old in chosen.items() if old}, index=list(names))
    features = features.set_axis(range(features.shape[1]), axis=1)
    if features.shape[1] == 1:  # a spreadsheet may have saved it with another separator
        for separator in ",;":
            if set(features[0].str.count(separator)) in ({1}, {2}):
                features = features[0].str.split(separator, expand=True)
    if features.shape[1] == 2 and 2 * sum(kind_of(t) is not None or may_mean_proteins(t) for t in features[1]) > len(
        features
    ):
        return pd.DataFrame({"feature_types": pd.Categorical(features[1])}, index=list(features[0]))
    var = pd.DataFrame(index=list(features[min(1, features.shape[1] - 1)]))
    if features.shape[1] > 1:
        var["gene_ids"] = list(features[0])
    if features.shape[1] > 2:
        var["feature_types"] = pd.Categorical(features[2])
    return var


def _summed_over_splicing(matrix: sparse.csr_matrix, var: pd.DataFrame) -> tuple[sparse.csr_matrix, pd.DataFrame]:
    """alevin-fry's USA mode lists every gene three times: spliced, then unspliced (-U), then ambiguous (-A)."""
    n_genes = len(var) // 3
    genes = list(var.index[:n_genes])
    if not genes or list(var.index[n_genes:]) != [f"{gene}-{state}" for state in "UA" for gene in genes]:
        return matrix, var
    logger.info("Summing each gene's spliced, unspliced and ambiguous counts, as Cell Ranger counts introns too.")
    summed = sparse.csr_matrix((matrix.data, matrix.indices % n_genes, matrix.indptr), (matrix.shape[0], n_genes))
    summed.sum_duplicates()
    return summed, var[:n_genes]
