"""Execute the tutorial notebooks and store their outputs: ``python tutorials/refresh.py [--check] [NOTEBOOK ...]``."""

import argparse
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True)
    client.execute(cwd=path.parent)
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description="Execute the tutorial notebooks and store their outputs.")
    parser.add_argument("notebooks", nargs="*", type=Path, help="Default: all.")
    parser.add_argument("--check", action="store_true", help="Execute them, but leave the files as they are.")
    args = parser.parse_args()
    for path in args.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        start = time.monotonic()
        notebook = execute(path)
        if not args.check:
            nbformat.write(notebook, path)
        print(f"{path.name}: {time.monotonic() - start:.0f} s")


if __name__ == "__main__":
    main()
