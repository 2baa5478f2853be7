"""Spectrum Instrumentation's waveform generators."""
