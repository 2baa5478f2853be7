"""The packages that some hardware and some files need. A test checks that they match the extras in pyproject.toml."""

PACKAGES = {
    "spectrum": ("spcm>=1.13",),
    "cuda12": ("cupy-cuda12x[ctk]>=14",),
    "cuda13": ("cupy-cuda13x[ctk]>=14",),
    "visa": ("pyvisa>=1.14", "pyvisa-py>=0.7", "pyusb>=1.2"),
    "formats": ("imagecodecs>=2024.6", "sif_parser>=0.3.6"),
    "basler": ("pypylon>=26.10",),
    "pylablib": ("pylablib>=1.4.5",),
}


def install_command(extra: str) -> str:
    """Return the pip command for an extra. It names the packages, so it works however aodlab was installed."""
    return "pip install " + " ".join(f'"{package}"' for package in PACKAGES[extra])
