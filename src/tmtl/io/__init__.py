"""Files in and out: inputs as users have them, the data sets that manifests describe, and saved results."""

from ._batched import BatchedInput, open_input
from ._fetch import cache_folder, fetch
from ._manifest import Manifest, is_manifest, load_manifest, manifest_names
from ._name_list import read_names
from ._open import Opened, open_backed
from ._predicted import open_prediction
from ._prediction_file import no_formula, prediction_file
from ._proteins import open_proteins
from ._read import read
from ._receipts import leave_receipt, written_by
from ._saving import new_hdf5_file, require_storable, storable_table, write_hdf5
