import pytest

from xsdeim.labels.units import convert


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
        ("sheep", "sheep", 10),
        (None, "K", 10),
        ("K", None, 10),
        ("K", "", 10),
    ],
)
def test_conversion(source, target, expected):
    assert convert(10.0, source, target, "the field") == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("source", "target"), [("m", "K"), ("sheep", "K"), ("dB", "1")])
def test_impossible_conversion_names_both_units(source, target):
    with pytest.raises(ValueError, match=f"the field are '{source}'.*'{target}'"):
        convert(10.0, source, target, "the field")
