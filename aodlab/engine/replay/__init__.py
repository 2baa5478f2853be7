"""Replay mode: each request is rendered in advance, and the card's sequencer plays it and holds its end.

Three kinds of thread take part. Callers only send commands and wait (`player`). One thread owns the card
(`card_thread`), and runs the `scheduler`, which decides what to upload and link. A render thread plans requests
(`planner`) and renders their `waveforms`. docs/replay.md describes the whole.
"""
