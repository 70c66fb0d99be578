"""The weather reader, on small samples written here in each publisher's shape."""

import json

import numpy as np
import pytest

from gateway.channel.weather import Reading, read_weather
from gateway.errors import InputError
from tests.outside import FOLDER, needs_outside

DRY, RAIN, SNOW = 0, 1, 2
MILE = 1.609344
REAL_FILES = FOLDER / "weather"

CLEAN = """time,visibility (km),weather
2024-01-31 22:00,24.1,Clear
2024-01-31 23:00,1.5,Light rain
2024-02-01 00:00,0.4,Snow
"""


@pytest.fixture
def read(tmp_path):
    def read(*contents, **options):
        paths = [tmp_path / f"{number}.csv" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_weather(paths, Reading(**options))

    return read


def reports(weather):
    return weather.time.tolist(), weather.visibility_km.tolist(), weather.precipitation.tolist()


PUBLISHERS = {
    "canada": (
        '\ufeff"Station Name","Climate ID","Date/Time (LST)","Year","Month","Day","Time (LST)",'
        '"Visibility (km)","Visibility Flag","Weather"\r\n'
        '"PORT","61","2021-03-01 00:00","2021","03","01","00:00","6.4","","Rain,Fog"\r\n'
        '"PORT","61","2021-03-01 01:00","2021","03","01","01:00"\r\n'
        '"PORT","61","2021-03-01 02:00","2021","03","01","02:00","0.0","","Blowing Snow"\r\n',
        ("km", 3, [6.4, 0], [RAIN, SNOW]),
    ),
    "canada, old and French": (
        '"Nom de la Station","PORT"\n"ID climatologique","70"\n\n"Légende"\n"M","Données manquantes"\n\n'
        '"Date/Heure","Année","Mois","Jour","Heure","Visibilité (km)","Visibilité Indicateur","Temps"\n'
        '"2017-11-01 00:00","2017","11","01","00:00","24,1","","ND"\n'
        '"2017-11-01 01:00","2017","11","01","01:00","1,2","","Bruine,Brouillard"\n',
        ("km", 2, [24.1, 1.2], [DRY, RAIN]),
    ),
    "canada's API": (
        "x,y,CLIMATE_IDENTIFIER,LOCAL_DATE,UTC_DATE,VISIBILITY,VISIBILITY_FLAG,WEATHER_ENG_DESC\n"
        "-79,43,61,2021-03-01 00:00:00,2021-03-01T05:00:00,16.1,,Snow\n",
        ("km", 1, [16.1], [SNOW]),
    ),
    "LCD 1": (
        "STATION,DATE,REPORT_TYPE,HourlyPresentWeatherType,HourlyStationPressure,HourlyVisibility,REPORT_TYPE\n"
        "72000000001,2020-01-01T00:52:00,FM-15,-RA:02 BR:1 |RA |RA,28.93,1.50V,FM-15\n"
        "72000000001,2020-01-01T23:59:00,SOD,,,,SOD\n",
        ("mi", 2, [1.5 * MILE], [RAIN]),
    ),
    "LCD 1, with spaced names": (
        "Station,Date,Hourly Present Weather Type,Hourly Station Pressure,Hourly Visibility\n"
        "x,2020-01-01 00:52,SN,28.93,2\n",
        ("mi", 1, [2 * MILE], [SNOW]),
    ),
    "LCD 2": (
        "STATION,DATE,NAME,HourlyPresentWeatherType,HourlyStationPressure,HourlyVisibility\n"
        'USW00000001,2023-01-01T00:54:00,"FIELD, NE US",-SN:03 |SN |,966.5,12.875\n',
        ("km", 1, [12.875], [SNOW]),
    ),
    "QCLCD": (
        "WBAN,Date,Time,Visibility,VisibilityFlag,WeatherType,WeatherTypeFlag,DryBulbFarenheit\n"
        "03011,20120101,0015, 2.50, ,-FZDZ BR, ,23\n",
        ("mi", 1, [2.5 * MILE], [RAIN]),
    ),
    "GHCN hourly": (
        "STATION|DATE|visibility|visibility_Quality_Code|pres_wx_MW1|pres_wx_AU1\n"
        "USW00000001|2023-01-01T08:51:00|4.828|5||RA:02\n",
        ("km", 1, [4.828], [RAIN]),
    ),
    "ISD": (
        'STATION,DATE,VIS\n1,2020-01-01T00:00:00,"016093,5,N,5"\n1,2020-01-01T01:00:00,"999999,9,9,9"\n',
        ("m", 2, [16.093], [DRY]),
    ),
    "ASOS": (
        "#DEBUG: Format Typ    -> tdf\nstation\tvalid\tvsby\twxcodes\n"
        "ABC\t2020-05-23 00:25\t6.21\tVCSH\nABC\t2020-05-23 00:55\tM\tM\n"
        "ABC\t2020-05-23 01:25\t0.50\t-SHRASN\n",
        ("mi", 3, [6.21 * MILE, 0.5 * MILE], [DRY, SNOW]),
    ),
    "ASOS, with only the raw report": (
        "station,valid,vsby,metar\nSNRA,2020-05-23 00:25,3,SNRA 230025Z 3SM BR TEMPO SN\n",
        ("mi", 1, [3 * MILE], [DRY]),
    ),
    "Open-Meteo": (
        "latitude,longitude,elevation\n52.5,13.4,38.0\n\ntime,weather_code (wmo code),visibility (m)\n"
        "2024-11-14T00:00,61,3920.00\n2024-11-14T01:00,45,NaN\n\n"
        "time,sunrise (iso8601)\n2024-11-14,2024-11-14T06:27\n",
        ("m", 2, [3.92], [RAIN]),
    ),
    "Open-Meteo, in feet and Unix time": (
        "latitude,longitude\n52.5,13.4\n\ntime,rain (inch),snowfall (inch),visibility (ft)\n"
        "1731542400,0.000,0.028,10000.000\n",
        ("ft", 1, [3.048], [SNOW]),
    ),
}


@pytest.mark.parametrize("publisher", PUBLISHERS)
def test_publishers_layouts(read, publisher):
    text, (unit, rows, visibility_km, precipitation) = PUBLISHERS[publisher]
    weather = read(text)
    assert (weather.sources[0].visibility_unit, weather.rows) == (unit, rows)
    assert weather.visibility_km == pytest.approx(visibility_km)
    assert weather.precipitation.tolist() == precipitation


def with_times(*times):
    rows = [
        f'"{time}",{row.split(",", 1)[1]}' for time, row in zip(times, CLEAN.splitlines()[1:], strict=True)
    ]
    return "\n".join([CLEAN.splitlines()[0], *rows])


SAVED = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "title and footer": f"Visibility at the roof, 2024\n\n{CLEAN}Source: the airport\n",
    "Latin-1": CLEAN.replace("visibility", "Visibilité").encode("latin-1"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "capitals": CLEAN.upper(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "out of order": "\n".join(CLEAN.splitlines()[place] for place in (0, 3, 1, 2)),
    "day first": with_times("31.01.2024 22:00", "31.01.2024 23:00", "01.02.2024 00:00"),
    "month first": with_times("1/31/24 10:00 PM", "1/31/24 11:00 PM", "2/1/24 12:00 AM"),
    "month names": with_times("31 Jan 2024 22:00", "January 31, 2024 23:00", "1 février 2024 00h00"),
    "weekdays": with_times(
        "Wed Jan 31 22:00:00 2024", "mar. 31 janv. 2024 23:00", "0:00, 1 de febrero de 2024"
    ),
    "hour 24": with_times("2024-01-31T22:00", "2024/01/31 23:00", "2024-01-31 24:00"),
    "spreadsheet days": with_times("45322.916667", "45322.958333", "45323"),
    "formatted calendar": "year;month;day;hour;vis_m;wx\n2024.0;1.0;31.0;22.0;24,100;\n"
    "2,024;1;31;23;1 500;RA\n2.024E+03;2;1;0;400;SN\n",
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, how):
    weather = read(SAVED[how])
    assert weather.rows == 3
    assert reports(weather) == reports(read(CLEAN))


TWO_STATIONS = "station,time,vis_km\nA,2024-01-01 00:00,1\n007,2024-01-01 00:00,9\n"
NO_UNIT = "time,visibility\n2024-01-01 00:00,2\n"
NO_ORDER = "time,vis_km\n01/02/2024 00:00,2\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (NO_UNIT, {}, "--visibility-unit"),
        (NO_ORDER, {}, "--date-order dmy|mdy"),
        (TWO_STATIONS, {}, "--station"),
        (TWO_STATIONS, {"station": "C"}, "one of 007, A"),
        (CLEAN, {"visibility_unit": "mi"}, "is in km"),
        ("time,temperature\n2024-01-01 00:00,2\n", {}, "--visibility-column"),
        ("time,vis_km\n2024-01-01 00:00,\n", {}, "has a visibility"),
        ("moment,vis_km\n2024-01-01 00:00,2\n", {}, "--time-column"),
        ("time,vis_km\n2024-01-01 00:00,9000\n2024-01-01 01:00,8000\n", {}, "correct the unit"),
        ("time,vis (nmi)\n2024-01-01 00:00,2\n", {}, "convert it"),
        ("time,vis_km\n2024-01-01 00:00,2,5\n", {}, "line 2 has 3 cells"),
        ("time,vis_km\n2024-13-45 00:00,2\n", {}, "line 2"),
        ('time,vis_km\n2024-01-01 00:00,"2\n' + "2024-01-01 01:00,3\n" * 5, {}, "opens a quote"),
        ("time,vis_km\nJan 2024 00:00,2\n", {}, "line 2"),
        ("time,vis_km\n31/01/2024 00:00,2\n", {"date_order": "mdy"}, "line 2"),
        ("", {}, "empty"),
    ],
)
def test_doubt_is_refused_with_the_cure(read, content, options, message):
    with pytest.raises(InputError) as refusal:
        read(content, **options)
    assert message in str(refusal.value)


def test_each_option_settles_its_doubt(read):
    assert read(NO_UNIT, visibility_unit="mi").visibility_km == pytest.approx([2 * MILE])
    assert str(read(NO_ORDER, date_order="mdy").time[0]) == "2024-01-02T00:00"
    assert read(TWO_STATIONS, station="7").visibility_km.tolist() == [9]
    assert read(TWO_STATIONS, station="all").hours == 2
    odd = read("t0,sight km\n2024-01-01 00:00,2\n", time_column="T0", visibility_column="Sight km")
    assert odd.visibility_km.tolist() == [2]


def test_stations_in_separate_files_count_as_mixed(read):
    with pytest.raises(InputError, match="--station"):
        read(PUBLISHERS["canada"][0], PUBLISHERS["canada, old and French"][0])


def test_what_is_left_out_or_assumed_is_said(read):
    weather = read("date,vis_km\n2024-01-01,2\n2024-01-02,#DIV/0!\n2024-01-03,-9999\n2024-01-01,4\n")
    notes = " ".join(weather.sources[0].notes)
    assert "2 of the rows, such as '#DIV/0!' on line 3" in notes
    assert "no times" in notes
    assert "rain or snow" in notes
    assert weather.repeated == 1


def test_the_repeated_hour_of_autumn_is_two_hours(read):
    assert read("time,vis_km\n2024-10-27T02:00+02:00,1\n2024-10-27T02:00+01:00,2\n").hours == 2


def test_damaged_files_are_read_or_refused_but_never_crash(read):
    rng, read_count = np.random.default_rng(1), 0
    samples = [text for text, _ in PUBLISHERS.values()]
    for _ in range(400):
        letters = list(samples[rng.integers(len(samples))])
        for place in rng.integers(len(letters), size=3):
            letters[place] = rng.choice(["", ",", '"', "\n", "9", "99999", "-", "/", ":", " ", "e", "²"])
        try:
            weather = read("".join(letters), station="all")
        except InputError:
            continue
        read_count += 1
        assert np.all((weather.visibility_km >= 0) & (weather.visibility_km <= 500))
    assert read_count > 40


@needs_outside(REAL_FILES)
def test_real_files_give_their_reference_counts():
    for name, expected in json.loads((REAL_FILES / "reference.json").read_text()).items():
        weather = read_weather([REAL_FILES / name], Reading(station="all"))
        assert (weather.rows, len(weather.time)) == (
            expected["data_rows"],
            expected["usable_visibility_rows"],
        )
        assert np.median(weather.visibility_km) == pytest.approx(expected["median_visibility_km"], abs=1e-3)
