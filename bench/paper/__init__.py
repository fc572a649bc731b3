"""The experiments of the IVF-TQ paper. `python -m bench paper --help` lists them."""
