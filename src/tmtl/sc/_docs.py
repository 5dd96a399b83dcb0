"""Documentation that several functions share, written once."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

Function = TypeVar("Function", bound=Callable)

_PLACEHOLDER = re.compile(r"^( *)\{(\w+)\}$", re.MULTILINE)

#: Each text goes by its parameter's name, unless that name has several meanings.
_TEXTS = {
    # Data
    "modalities": """
        rna_mod, prot_mod
            The names of the two modalities, if they are not the usual ones.""",
    "domain_key": """
        domain_key
            The column of ``.obs`` that holds the cell types.""",
    "copy": """
        copy
            Return a changed copy, and leave `mdata` as it is.""",
    # Running
    "n_jobs": """
        n_jobs
            The number of processes. By default one; -1 uses every core.""",
    "progress": """
        progress
            Show a progress bar.""",
    # Reading a result
    "result": """
        mdata
            A result of :func:`tmtl.sc.tl.tmtl`.""",
    "result_or_model": """
        mdata
            A result of :func:`tmtl.sc.tl.tmtl`, or a model from :func:`tmtl.sc.tl.train`.""",
    "result_by_cell": """
        mdata
            A result of :func:`tmtl.sc.tl.tmtl`. Its cells may have been subset or reordered since.""",
    "results_or_table": """
        data
            A result of :func:`tmtl.sc.tl.tmtl`, a mapping from batch names to results, or a table from
            :func:`tmtl.sc.get.scores` or :func:`tmtl.sc.get.summary`.""",
    "domain": """
        domain
            The cell type.""",
    "batch": """
        batch
            The cell type's batch, if the study had a `batch_key` and several batches have that cell type.""",
    "protein": """
        protein
            The protein.""",
    "method": """
        method
            One of the fitted methods.""",
    "key": """
        key
            The `key_added` of the run of :func:`tmtl.sc.tl.tmtl`.""",
    # Plots
    "ax": """
        ax
            The Axes to draw on. By default, those of a new figure.""",
    # The first lines of an example
    "example_counts": """
        >>> import tmtl.sc as ts
        >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)""",
    "example_prepared": """
        >>> import tmtl.sc as ts
        >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
        >>> ts.pp.prepare(mdata)""",
}


def shared_docs(**own_texts: str) -> Callable[[Function], Function]:
    """A decorator that replaces each docstring line of the form ``{name}`` with the text of that name.

    `own_texts` adds texts that only one package shares. Other braces, as in an example's code, are left alone.
    """
    texts = _TEXTS | own_texts

    def text_for(placeholder: re.Match[str]) -> str:
        indent, name = placeholder.groups()
        return textwrap.indent(inspect.cleandoc("\n" + texts[name]), indent)

    def inject(function: Function) -> Function:
        if function.__doc__:  # python -OO drops docstrings
            function.__doc__ = _PLACEHOLDER.sub(text_for, function.__doc__)
        return function

    return inject
