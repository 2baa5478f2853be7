"""The interfaces of the card, power meter and camera, and the drivers of real ones."""

from aodlab.hardware.cameras import SavedImages
from aodlab.hardware.card import Card
from aodlab.hardware.meters import ThorlabsPM100

__all__ = ["Card", "SavedImages", "ThorlabsPM100"]
