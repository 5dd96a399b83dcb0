"""AnnData and MuData in memory: modalities, labels, barcodes and counts."""

from ._assemble import (
    as_mudata,
    from_anndata,
    is_on_disk,
    protein_obsm_keys,
    split,
    view_as_mudata,
    with_distinct_names,
)
from ._barcodes import BARCODE, BARCODE_KEY, barcode_cores, match_cells
from ._counts import (
    COUNTS_LAYER,
    PREVIOUS_X,
    Counts,
    candidates,
    find_counts,
    find_values,
    layer_choices,
    layer_names,
    matrix_of,
    other_layers,
    require_layer,
    wider_raw,
    zero_filled_advice,
)
from ._matched_cells import with_matched_cells
from ._matrices import (
    Matrix,
    as_csr,
    as_dense,
    check_counts,
    check_finite,
    in_memory,
    is_dask,
    is_stored,
    row_slices,
    rows_per_chunk,
)
from ._matrix_view import GeneColumns, MatrixView, by_gene, read_together
from ._mudata import build_mudata, colors_of, no_pulling, own_arrays, take_cells, take_part, take_rows, with_modalities
from ._normalization import Kind, Normalization
from ._prepare_options import DEFAULT_TARGET_SUM, PrepareOptions
from ._prepared import (
    FORMAT_VERSIONS,
    IN_TOTAL,
    LOG_COLUMNS,
    MAX_CORRELATION,
    RECORD_KEY,
    SCALED_KEY,
    SELECTED,
    STAMP,
    VARIABILITY,
    Prepared,
    StepName,
    dropped_types,
    prepared_data,
    preprocessing_log,
    require_one_preparation,
    scaled_genes,
    selection,
    stored_record,
    why_dropped,
)
from ._resolve import (
    DEFAULT_DOMAIN_KEY,
    GEX_ONLY_HINT,
    find_modalities,
    find_modality,
    has_labels,
    labels_as_text,
    require_unique_cells,
    require_writable,
    resolve_labels,
    resolve_modalities,
    shared_cells,
)
from ._transform import FeatureTransform, RnaProfile, RnaTransform, log_normalize_in_place
