"""Tuning by simulation and linearisation: the trigger's threshold (`trigger_level.py`), the constraint back-off, the
integration steps and the quantiser's grid.
"""
