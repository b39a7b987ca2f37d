"""The offline design: terminal ingredients, the trigger's threshold and the certificates. Start at `procedure.py`."""
