"""Another name for the demodulator, which some tests import."""

from demodulator import Demodulator

Witness = Demodulator
