"""What to install for each kind of hardware. A test holds these equal to the extras in pyproject.toml."""

PACKAGES = {
    "spectrum": ("spcm>=1.13",),
    "cuda12": ("cupy-cuda12x[ctk]>=14",),
    "cuda13": ("cupy-cuda13x[ctk]>=14",),
    "visa": ("pyvisa>=1.14", "pyvisa-py>=0.7", "pyusb>=1.2"),
}


def install_command(extra: str) -> str:
    """It names the packages themselves, and so works however aodlab was installed."""
    return "pip install " + " ".join(f'"{package}"' for package in PACKAGES[extra])
