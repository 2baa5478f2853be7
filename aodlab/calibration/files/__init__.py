"""Readers for calibration samples in the files that labs save.

A file is first parsed into a source of columns (`source`). Each column is then given a role, such as ``frequency_x``
or ``light`` (`roles`), and converted to Hz, power fractions or efficiencies (`columns`).
"""
