import subprocess
import sys

import pytest

from xsdeim.labels.units import conversion


def convert(value, *arguments):
    factor, offset = conversion(*arguments)
    return value * factor + offset


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("degrees_C", "K", 283.15),
        ("C", "Kelvin", 283.15),
        ("deg K", "°C", -263.15),
        ("degrees F", "degC", -110 / 9),
        ("mb", "Pa", 1000),
        ("cm s-1", "m s**-1", 0.1),
        ("%", "1", 0.1),
        ("g/kg", "1", 0.01),
        ("PSU", "g/kg", 10),
        ("1e-3", "PSS-78", 10),
        ("Deg. Celsius", "K", 283.15),
        ("ºC", "K", 283.15),
        ("degrees C/day", "K h-1", 10 / 24),
        ("delta_degree_Fahrenheit", "degC", 50 / 9),
        ("mph", "m.s-1", 4.4704),
        ("hrs", "mins", 600),
        ("µM", "mmol m-3", 10),
        ("‰", "1", 0.01),
        ("micromolar", "mmol m-3", 10),
        ("kilowatt_hour", "MJ", 36),
        ("kph", "m/s", 10 / 3.6),
        ("kn", "km/h", 18.52),
        ("kN", "N", 1e4),
        ("gal", "L", 37.85412),
        ("gal", "cm s-2", 10),
        ("ly/day", "J m-2 day-1", 418_400),
        ("kWh m-2", "MJ m-2", 36),
        ("kilometer_per_hour", "m/s", 10 / 3.6),
        ("delta_degC", "degF", 18),
        ("nmi", "km", 18.52),
        ("meter ** 2 / second ** 2", "J kg-1", 10),
        ("mW m⁻²", "W/m^2", 0.01),
        ("mm a-1", "m a-1", 0.01),
        ("Sv", "m3 s-1", 1e7),
        ("ppb", "1e-6", 0.01),
        ("µmol/mol", "ppmv", 10),
        ("0.1 mm", "m", 0.001),
        ("kg kg-1", "psu", 1e4),
        ("sheep", "sheep", 10),
        (None, "K", 10),
        ("K", None, 10),
        ("K", "", 10),
    ],
)
def test_conversion(source, target, expected):
    assert convert(10.0, source, target, "the field") == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("m", "K"),
        ("Ws m-2", "W m-2"),
        ("sheep", "K"),
        ("dB", "1"),
        ("dBZ", "m3"),
        ("degrees", "1"),
        ("m/s", "s/m"),
        ("0.1 degC", "K"),
        ("m 2", "m"),
        ("ppt", "1"),
        ("ppm", "kg/kg"),
        ("mol mol-1", "g kg-1"),
        ("unknown", "K"),
    ],
)
def test_impossible_conversion_names_both_units(source, target):
    with pytest.raises(ValueError, match=f"the field are '{source}'.*'{target}'"):
        convert(10.0, source, target, "the field")


@pytest.mark.parametrize(
    ("source", "target", "attrs", "expected"),
    [
        ("degF", "K", {"units_metadata": "temperature: difference"}, 50 / 9),
        ("K", "degC", {"standard_name": "sea_surface_temperature standard_error"}, 10),
        ("degC", "K", {"long_name": "Daily SST anomalies"}, 10),
        ("degC", "K", {"cell_methods": "time: range"}, 10),
        (
            "degC",
            "K",
            {"long_name": "anomaly added", "units_metadata": "temperature: on_scale"},
            283.15,
        ),
        ("1", "0.001", {"standard_name": "sea_water_practical_salinity"}, 10),
        ("ppt", "1", {"long_name": "Salinity"}, 10),
        ("ppt", "ppb", {"standard_name": "mole_fraction_of_cfc11_in_air"}, 0.01),
        ("ppm", "g/kg", {"standard_name": "mass_fraction_of_ozone_in_air"}, 0.01),
    ],
)
def test_attributes_of_either_side_settle_the_meaning(source, target, attrs, expected):
    for sides in ((attrs, {}), ({}, attrs)):
        assert convert(10.0, source, target, "the field", *sides) == pytest.approx(expected)


def test_a_difference_is_not_a_temperature():
    sides = [{"units_metadata": f"temperature: {own}"} for own in ("on_scale", "difference")]
    with pytest.raises(ValueError, match="one is a difference"):
        convert(10.0, "degC", "K", "the field", *sides)


def test_converting_needs_no_pint():
    script = (
        "import sys; sys.modules['pint'] = None; from xsdeim.labels.units import conversion;"
        "assert conversion('mph', 'm s-1', '') == (0.44704, 0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("source", "target", "name", "expected"),
    [
        ("mm", "kg m**-2", "precipitation_amount", 10),
        ("kg m-2", "m", "lwe_thickness_of_snowfall_amount", 0.01),
        ("mm/day", "kg m-2 s-1", "rainfall_flux", 10 / 86400),
        ("cm", "mm", "precipitation_amount", 100),
        ("degC", "K", "dew_point_depression", 10),
        ("degC", "K", "dew_point_temperature", 283.15),
    ],
)
def test_the_kind_of_field_settles_a_conversion(source, target, name, expected):
    assert convert(10, source, target, "", {"standard_name": name}) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["snowfall_amount", "terrain", "precipitation as snow"])
def test_only_liquid_water_has_a_known_density(name):
    with pytest.raises(ValueError, match="cannot be converted"):
        convert(10, "cm", "kg m-2", "", {"long_name": name})
