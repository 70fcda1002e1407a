"""Files and data frames to labelled xarray panels. Nothing here imports PyMC."""
