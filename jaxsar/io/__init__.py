"""Files: takes, models, meshes, configs, calibrations and video."""
