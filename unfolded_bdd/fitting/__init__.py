"""From a site's data to its tracker. `training/site.py` runs these steps under Lightning."""
