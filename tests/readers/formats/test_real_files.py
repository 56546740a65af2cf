import pytest

import hpipe

#: The options for each file, and the number of its observations.
FILES = {
    "elev_vinschgau.tif": ({}, 48_443),
    "elev.tif": ({}, 4608),
    "SohoPeople.shp": ({"value": "Count"}, 324),
    "nc.shp": ({"value": "BIR74"}, 100),
    "boston_tracts.gpkg": ({"value": "CMEDV"}, 506),
    "cycle_hire.geojson": ({"value": "nbikes"}, 742),
    "regular_ll_msl.grib": ({}, 65_160 - 2 * 359),  # each pole is one site
    "triangular_grid_ICON.nc": ({"value": "S", "replicates": "depth"}, 20_480),
    "MLS-Aura_L2GP-IWC_v02-21-c02_2007d210.he5": (
        {"value": "IWC/L2gpValue", "replicates": "Pressure"},
        3495,
    ),
    "om-1dy11.nc": ({"value": "temperature", "coords": "longitude,latitude,z"}, 2376),
    "cr-single.nc": ({"value": "temperature", "coords": "longitude,latitude,depth"}, 3189),
    "2902696_prof.nc": ({"value": "TEMP", "coords": "LONGITUDE,LATITUDE,PRES"}, 5797),
    "datasets.xlsx": ({"value": "mag"}, 1000),
}


@pytest.mark.parametrize("name", FILES)
def test_a_real_file_of_each_format_is_prepared(name, data):
    options, count = FILES[name]
    assert hpipe.prepare(data / "formats" / name, method="fast", **options).n_sites == count
