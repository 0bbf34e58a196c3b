"""Write measured tables into the manual."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

ROOT = Path(__file__).parents[1]


def table(rows):
    """Return Markdown for a list of dicts that share their keys."""
    header = list(rows[0])
    lines = [header, ["---"] * len(header), *([str(row[key]) for key in header] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def write(page, name, text):
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` in a page."""
    path = ROOT / page
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    new, count = pattern.subn(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", path.read_text())
    if count != 1:
        raise ValueError(f"{page} must have one section named {name!r}.")
    path.write_text(new)
    print(text, end="\n\n", flush=True)


def machine(*packages):
    """Describe the hardware and the package versions."""
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    names = ("numpy", "scipy", "scikit-learn", "scikit-survival", *packages)
    return (
        f"Measured on {found[1] if found else platform.machine()} with {os.cpu_count()} cores, one "
        f"thread for each fit, {blas['internal_api']} ({blas.get('architecture')} kernels), Python "
        f"{platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in names)
        + "."
    )
