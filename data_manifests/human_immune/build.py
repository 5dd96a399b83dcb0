"""Train human_immune, and write it and its model card into the package.

    python data_manifests/human_immune/build.py [MORE.toml ...] [--out MODEL]

The studies are taken from TMTL_DATA_DIR, or downloaded. Each MORE.toml is a further list as for `tmtl train --studies`;
large_references.toml adds the paper's bone marrow. Such a model needs --out, and is your own.
"""

import argparse
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

import tmtl.sc as ts
from tmtl.cli._study_list import open_studies, read_study_list
from tmtl.model import READY_MODELS, Model, compacted

HERE = Path(__file__).parent
# Counts cannot tell a dim antigen of every cell from an antibody that sticks to every cell. These are model-labelled.
ON_ALL_LEUKOCYTES = ["CD45", "HLA-ABC", "B2M", "CD11a", "CD18", "CD44", "CD47", "CD58", "CD98"]
STICKY = ["CD198"]


def protein_rows(model: Model) -> list[str]:
    """The card's row for each antigen, the best predicted first."""
    stains, calls = model.stains, model.calls
    n_studies = sum(
        stains.weights[np.char.startswith(np.char.add(stains.batches, " "), f"{name} ")].any(axis=0)
        for name in model.info["studies"]
    )
    genes = np.array([*model.genes, *model.further_genes, ""])[model.own_genes.columns]
    n_failed = stains.failures()[1].sum(axis=0)
    return [
        f"| {model.proteins[k]} | {genes[k]} | {n_studies[k]} | {n_failed[k]} | {model.scores.pearson[k]:.2f} | "
        f"{calls.VERDICTS[calls.verdicts[k]]} |"
        for k in np.argsort(-np.nan_to_num(model.scores.pearson), kind="stable")
    ]


def model_card(model: Model) -> str:
    """The text of card.md, with the tables of this model."""
    studies = [
        f"| {name} | {study['n_cells']:,} | {study['n_proteins']} | {study.get('citation', '')} |"
        for name, study in model.info["studies"].items()
    ]
    template = (HERE / "card.md").read_text(encoding="utf-8")
    return template.format(
        version=model.info["package_version"],
        n_cells=f"{model.info['n_cells']:,}",
        n_genes=f"{len(model.genes):,}",
        n_proteins=len(model.proteins),
        n_own_genes=(model.own_genes.columns >= 0).sum(),
        studies="\n".join(studies),
        types=", ".join(model.domains),
        proteins="\n".join(protein_rows(model)),
    )


def main() -> None:
    """Train and write."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("more", nargs="*", type=Path)
    parser.add_argument("--out", type=Path)
    parser.add_argument("--n-jobs", type=int, default=-1)
    arguments = parser.parse_args()
    if arguments.more and arguments.out is None:
        parser.error("With further studies, name the model's file with --out.")
    studies = {
        name: entry
        for path in (HERE / "studies.toml", *arguments.more)
        for name, entry in read_study_list(path).items()
    }
    with ExitStack() as stack:
        model = compacted(ts.tl.train(open_studies(studies, stack)[0], n_jobs=arguments.n_jobs))
    calls = model.calls.with_known(model.proteins.isin(ON_ALL_LEUKOCYTES), model.proteins.isin(STICKY))
    model = replace(model, calls=calls)
    out = arguments.out or READY_MODELS["human_immune"]
    model.info["name"] = out.stem if arguments.more else "human_immune"
    model.save(out)
    out.with_suffix(".md").write_text(model_card(model), encoding="utf-8")
    print(f"Wrote {out} ({out.stat().st_size / 1e6:.1f} MB): {model}")


if __name__ == "__main__":
    main()
