"""The interfaces of the card, power meter and camera, and the drivers of real ones."""

from aodlab.hardware.cameras import SavedImages
from aodlab.hardware.meters import ThorlabsPM100

__all__ = ["SavedImages", "ThorlabsPM100"]
