"""Run the notebooks named, or all of them, and store their outputs in place."""

import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

FOLDER = Path(__file__).parent.parent / "notebooks"


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as sockets:  # so that the kernel opens no port
        transport = {} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{sockets}/kernel"}
        config = Config({"KernelManager": transport})
        NotebookClient(
            notebook,
            config=config,
            timeout=None,
            record_timing=False,
            resources={"metadata": {"path": FOLDER}},
        ).execute()
    nbformat.write(notebook, path)  # only once every cell has run


def main(names: list[str]) -> None:
    paths = {path.stem: path for path in sorted(FOLDER.glob("*.ipynb"))}
    if unknown := set(names) - set(paths):
        sys.exit(f"There is no notebook {unknown.pop()!r}. Choose from {', '.join(paths)}.")
    os.environ.pop("MPLBACKEND", None)  # any but the kernel's own would leave the figures out
    for name in names or paths:
        began = time.perf_counter()
        run(paths[name])
        print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
