"""The weather reader, on small samples written here in each publisher's shape."""

import json
from datetime import UTC

import numpy as np
import pytest

from gateway.errors import InputError
from gateway.plan.weather import Reading, read_weather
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
    "Weather Underground, whose m means metric": (
        "Datetime,tempm,visi,vism,precipm,precipi,conds\n"
        "2022-06-01 00:00,9,10,16.1,-9999,-9999,Clear\n2022-06-01 01:00,8,2,3.2,5.1,0.2,Rain\n",
        ("km", 2, [16.1, 3.2], [DRY, RAIN]),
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
    "ISD, with an observer's and a sensor's weather": (
        "STATION,DATE,VIS,AA1,AU1,AW1,MW1\n"
        '1,2020-01-01T00:00:00,"001600,5,N,5","01,0005,9,5",,,"71,1"\n'
        '1,2020-01-01T01:00:00,"001600,5,N,5","06,0100,9,5",,"87,5",\n'
        '1,2020-01-01T02:00:00,"001600,5,N,5","01,0042,9,5","1,0,02,0,0,1,5",,\n'
        '1,2020-01-01T03:00:00,"001600,5,N,5","01,9999,9,9",,"35,5","45,1"\n',
        ("m", 4, [1.6] * 4, [SNOW, SNOW, RAIN, DRY]),
    ),
    "GHCN hourly, by the calendar": (
        "Station_ID|Year|Month|Day|Hour|Minute|visibility|precipitation|pres_wx_MW1|pres_wx_AW1\n"
        "USW00000001|2023|01|01|08|15|4.8|0.5|73|\nUSW00000001|2023|01|01|08|51|3.2|1.5||RA:61\n",
        ("km", 2, [4.8, 3.2], [SNOW, RAIN]),
    ),
    "KNMI": (
        "SOURCE: AN INSTITUTE\nVV        = Zicht (0=minder dan 100m, 1=100-200m)\n\n"
        "# STN,YYYYMMDD,   HH,   RH,   VV,   WW,   IX,    R,    S\n\n"
        "  999,20000101,   21,   -1,    0,   26,    1,    0,    1\n"
        "  999,20000101,   22,   24,   50,   83,    7,    1,    0\n"
        "  999,20000101,   23,    3,   60,   83,    1,    1,    1\n"
        "  999,20000101,   24,    0,   81,     ,    6,    0,    1\n",
        ("wmo", 4, [0.05, 5.5, 10.5, 37.5], [DRY, RAIN, SNOW, SNOW]),
    ),
    "DWD": (
        "STATIONS_ID;MESS_DATUM;QN_8;V_VV_I;V_VV;eor\r\n"
        "    9;2018120300;    3;   P; 15000;eor\r\n    9;2018120301;    3;-999;  -999;eor\r\n",
        ("m", 2, [15], [DRY]),
    ),
    "TMY3": (
        '700000,"A FIELD",NC,-5.0,36.1,-79.9,273\nDate (MM/DD/YYYY),Time (HH:MM),Hvis (m),Hvis source,'
        "Lprecip depth (mm),Lprecip quantity (hr),PresWth (METAR code),PresWth source\n"
        "01/02/1988,23:00,7777,B,0,1,00,C\n01/02/1988,24:00,800,B,4,1,63,C\n01/03/1988,01:00,-9900,?,9,6,00,C\n",
        ("m", 3, [100, 0.8], [DRY, RAIN]),
    ),
    "EPW": (
        "LOCATION,A TOWN,-,NLD,Made up,060000,52.3,4.7,1.0,-2.0\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n"
        + "".join(
            f"1995,1,1,{hour},60,?9{',0' * 18},{km},420,0,{digits},0,0.05,0,88,0.0,{mm},1.0\n"
            for hour, km, digits, mm in (
                (1, 777.7, "999999999", 0),
                (2, 4, "919999999", 2.5),
                (3, 1, "993999999", 999),
                (4, 2, "999.199.999", 0),
                (5, 9999, "999999999", 0),
            )
        ),
        ("km", 5, [100, 4, 1, 2], [DRY, RAIN, RAIN, SNOW]),
    ),
}


@pytest.mark.parametrize("publisher", PUBLISHERS)
def test_publishers_layouts(read, publisher):
    text, (unit, rows, visibility_km, precipitation) = PUBLISHERS[publisher]
    weather = read(text)
    assert (weather.sources[0].visibility_unit, weather.rows) == (unit, rows)
    assert weather.visibility_km == pytest.approx(visibility_km)
    assert weather.precipitation.tolist() == precipitation


def amounts(weather):
    return weather.air.rain_mm_h[weather.state], weather.air.snow_mm_h[weather.state]


def hourly(header, *cells, minutes=60):
    times = np.datetime64("2024-01-01T00:00") + minutes * np.arange(len(cells))
    return f"time,vis_km,{header}\n" + "".join(
        f"{time},5,{cell}\n" for time, cell in zip(times, cells, strict=True)
    )


GAUGED = {
    "KNMI": (PUBLISHERS["KNMI"][0], [0, 2.4, 0, 0], [0, 0, 0.3, 0]),
    "TMY3": (PUBLISHERS["TMY3"][0], [0, 4], [0, 0]),
    "EPW, whose 999 is missing": (PUBLISHERS["EPW"][0], [0, 2.5, 1, 0], [0] * 4),
    "ISD": (PUBLISHERS["ISD, with an observer's and a sensor's weather"][0], [0, 0, 4.2, 0], [0.5, 0, 0, 0]),
    "LCD, whose totals run on through the hour": (
        "STATION,DATE,HourlyPrecipitation,HourlyVisibility\n72000000001,2020-01-01T00:10,0.1,2\n"
        "72000000001,2020-01-01T00:52,0.50s,2\n72000000001,2020-01-01T01:52,T,2\n",
        [12.7, 12.7, 0],
        [0, 0, 0],
    ),
    "rain, showers and a depth of snow": (
        hourly("rain (mm),showers (mm),snowfall (cm)", "1,2,0.5"),
        [3],
        [0.5],
    ),
    "inches": (hourly("Precip (in)", 0.1, ".2"), [2.54, 5.08], [0, 0]),
    "Weather Underground": (PUBLISHERS["Weather Underground, whose m means metric"][0], [0, 5.1], [0, 0]),
    "the in of in mm": (hourly("Rain (in mm)", 2), [2], [0]),
    "Niederschlag in mm": (hourly("Niederschlag in mm", 2), [2], [0]),
    "litres on a square metre": (hourly("precipitation (l/m²)", 2), [2], [0]),
    "the same rain in two units": (hourly("rain_mm,RainIn", "2.54,0.1"), [2.54], [0]),
    "a unit in each cell": (hourly("rain", "0.1 in", "0 in"), [2.54, 0], [0, 0]),
    "a row of units": ("time,vis,rain\n,km,inch\n2024-01-01 00:00,5,0.1\n", [2.54], [0]),
    "a chance of rain": (hourly("rain (%)", 40), [0], [0]),
    "every half hour": (hourly("precipitation_mm", 1, 2, 0, minutes=30), [3, 3, 0], [0] * 3),
    "a rate every half hour": (hourly("rain (mm/h)", 1, 2, 0, minutes=30), [1.5, 1.5, 0], [0] * 3),
    "every three hours": (hourly("rain_mm", 3, 6, minutes=180), [1, 2], [0, 0]),
}


@pytest.mark.parametrize("how", GAUGED)
def test_measured_amounts(read, how):
    text, *expected = GAUGED[how]
    assert np.array(amounts(read(text))) == pytest.approx(np.array(expected))


def test_a_typical_year_in_tips_of_a_us_gauge_is_in_tenths(read):
    header = PUBLISHERS["TMY3"][0].split("01/02")[0]
    for depths, scale in (([3, 5, 8, 10, 13] * 3, 0.1), ([1, 2, 3, 4, 5] * 3, 1)):
        rows = "".join(f"01/02/1988,{n + 1}:00,900,B,{depth},1,61,C\n" for n, depth in enumerate(depths))
        assert amounts(read(header + rows))[0] == pytest.approx(scale * np.array(depths))


def test_without_a_gauge_rain_follows_the_visibility_up_to_what_was_reported(read):
    reports = ((20, "RA"), (1, "DZ FG"), (1, "RA BR"), (1, "+TSRA"), (1, "Heavy Rain"), (1, "FG"))
    rows = "".join(f"2024-01-01 0{n}:00,{km},{what},0.00\n" for n, (km, what) in enumerate(reports))
    weather = read("time,vis_km,weather,p01i\n" + rows)
    assert amounts(weather)[0] == pytest.approx([0.45, 1, 7.6, 39.3, 39.3, 0], abs=0.05)
    assert not weather.is_gauged.any()


def test_a_folder_is_read_as_it_was_unpacked(tmp_path):
    (tmp_path / "produkt_vv_stunde.txt").write_text(PUBLISHERS["DWD"][0])
    (tmp_path / "produkt_rr_stunde.txt").write_text(
        "STATIONS_ID;MESS_DATUM;  R1;eor\n9;2018120300; 2.1;eor\n"
    )
    (tmp_path / "Metadaten_Geographie.txt").write_text("Stations_id;Stationshoehe\n9;47\n")
    assert amounts(read_weather([tmp_path]))[0] == pytest.approx([2.1])
    (other := tmp_path / "ghcn").mkdir()
    (other / "a.psv").write_text(PUBLISHERS["GHCN hourly, by the calendar"][0])
    assert str(read_weather([other]).time[-1]) == "2023-01-01T08:51"


def test_typical_years_name_their_station_and_their_order_of_dates(read):
    tmy3, epw = read(PUBLISHERS["TMY3"][0]), read(PUBLISHERS["EPW"][0])
    assert (tmy3.stations, epw.stations) == (["A FIELD (700000)"], ["A TOWN (060000)"])
    assert str(tmy3.time[-1]) == "1988-01-03T00:00"


@pytest.mark.parametrize(
    ("header", "cell", "note"),
    [
        ("weather", 71, "name the column ww"),
        ("weather code", 601, "no known table"),
        ("snow", 2.5, "unit is not known"),
    ],
)
def test_weather_that_is_not_understood_is_not_passed_over_in_silence(read, header, cell, note):
    assert note in " ".join(read(hourly(header, cell)).sources[0].notes)


@pytest.mark.parametrize(
    "stamp",
    [
        "%Y-%m-%dT%H:%M",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%Y%m%d%H%M",
        "%s",
        "%d %b %Y %Hh%M",
        "%Y-%m-%d,%H%M",
    ],
)
def test_a_long_table_reads_alike_in_every_batch(read, stamp):
    times = (np.datetime64("2024-01-01T00:00") + 7 * np.arange(12_000)).tolist()
    stamps = [
        int(time.replace(tzinfo=UTC).timestamp()) if stamp == "%s" else time.strftime(stamp) for time in times
    ]
    rows = [f"{text},{n % 50}\n" for n, text in enumerate(stamps)]
    rows[11_000] += "Total,\n\n"
    weather = read(f"date,{'time,' * (',' in stamp)}vis_km\n" + "".join(rows))
    assert (weather.time.tolist(), weather.visibility_km.tolist()) == (times, [n % 50 for n in range(12_000)])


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
    "digits, as numbers": with_times("2024013122.0", "2,024,013,123", "2.0240201e+09"),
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
CODED = "time,VV\n2024-01-01 00:00,60\n"
NAMES_WITH_NO_UNIT = "vism", "visi", "visibilitym", "VisibilityM", "visibility (km or mi)"
RAIN_WITH_NO_UNIT = (
    "rain",
    "precip",
    "precipm",
    "rain_1h",
    "rain (0.1 mm)",
    "rain (1/100 in)",
    "rain (mm/day)",
)
NO_ORDER = "time,vis_km\n01/02/2024 00:00,2\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (NO_UNIT, {}, "--visibility-unit"),
        (NO_ORDER, {}, "--date-order dmy|mdy"),
        (TWO_STATIONS, {}, "--station"),
        (TWO_STATIONS, {"station": "C"}, "one of 007, A"),
        *((NO_UNIT.replace("visibility", name), {}, "does not tell its unit") for name in NAMES_WITH_NO_UNIT),
        (NO_UNIT.replace("visibility", "vis_m"), {}, "no visibility reaches 100 m"),
        *((hourly(name, 0.3), {}, "--rain-unit mm|0.1mm|cm|in") for name in RAIN_WITH_NO_UNIT),
        (hourly("rain (in Berlin)", 2), {}, "--rain-unit"),
        (NO_UNIT + "Source: the airport,a few km away\n", {}, "does not tell its unit"),
        (hourly("rain_mm", "2 in"), {}, "--rain-unit"),
        (CLEAN, {"rain_column": "gauge"}, "give one of time, visibility"),
        (CLEAN, {"station_column": "where"}, "give one of time, visibility"),
        ("time,temperature\n2024-01-01 00:00,2\n", {}, "--visibility-column"),
        ("time,vis_km\n2024-01-01 00:00,\n", {}, "has a visibility"),
        ("moment,vis_km\n2024-01-01 00:00,2\n", {}, "--time-column"),
        ("time,vis_km\n2024-01-01 00:00,9000\n2024-01-01 01:00,8000\n", {}, "give the right unit"),
        ("time,vis (nmi)\n2024-01-01 00:00,2\n", {}, "convert it"),
        ("time,vis_km\n2024-01-01 00:00,2,5\n", {}, "line 2 has 3 cells"),
        ("time,vis_km\n2024-13-45 00:00,2\n", {}, "line 2"),
        ('time,vis_km\n2024-01-01 00:00,"2\n' + "2024-01-01 01:00,3\n" * 5, {}, "opens a quote"),
        ("time,vis_km\nJan 2024 00:00,2\n", {}, "line 2"),
        ("time,vis_km\n31/01/2024 00:00,2\n", {"date_order": "mdy"}, "line 2"),
        ("", {}, "empty"),
        (CODED, {}, "--visibility-unit wmo"),
        ('time,vis_km,wx\n2024-01-01 00:00,2,"a\nb"\n2024-01-32 00:00,2,\n', {}, "line 4"),
        pytest.param("time,vis_km\n" + "1," * 2_000_000, {}, "characters long", id="one line"),
    ],
)
def test_doubt_is_refused_with_the_cure(read, content, options, message):
    with pytest.raises(InputError) as refusal:
        read(content, **options)
    assert message in str(refusal.value)


def test_each_option_settles_its_doubt(read):
    assert read(NO_UNIT, visibility_unit="mi").visibility_km == pytest.approx([2 * MILE])
    assert read(CODED, visibility_unit="wmo").visibility_km.tolist() == [10.5]
    assert "may hold WMO codes" in read(CODED, visibility_unit="km").sources[0].notes[0]
    assert str(read(NO_ORDER, date_order="mdy").time[0]) == "2024-01-02T00:00"
    assert read(TWO_STATIONS, station="7").visibility_km.tolist() == [9]
    assert read(TWO_STATIONS, station="all").hours == 2
    odd = read("t0,sight km\n2024-01-01 00:00,2\n", time_column="T0", visibility_column="Sight km")
    assert odd.visibility_km.tolist() == [2]


def test_the_users_word_on_a_unit_wins_and_the_files_is_noted(read):
    weather = read(hourly("rain_mm", 0.1), visibility_unit="mi", rain_unit="in")
    assert [*weather.visibility_km, *amounts(weather)[0]] == pytest.approx([5 * MILE, 2.54])
    notes = " ".join(weather.sources[0].notes)
    assert ("itself says km" in notes, "itself says mm" in notes) == (True, True)


def test_the_users_word_picks_the_column_that_is_in_that_unit(read):
    weather = read(
        PUBLISHERS["Weather Underground, whose m means metric"][0], visibility_unit="mi", rain_unit="in"
    )
    assert [weather.visibility_km[1], amounts(weather)[0][1]] == pytest.approx([2 * MILE, 5.1])


def test_where_only_some_files_lack_a_unit_the_word_is_for_those(read):
    bare = "time,visibility,rain\n2024-01-02 00:00,2,0.1\n"
    weather = read(hourly("rain_mm", 3), bare, visibility_unit="mi", rain_unit="in")
    assert [*weather.visibility_km, *amounts(weather)[0]] == pytest.approx([5, 2 * MILE, 3, 2.54])


def test_rain_of_an_unknown_unit_or_under_an_unusual_name(read):
    assert not read(hourly("rain", 0.3), rain_unit="unknown").is_gauged.any()
    assert amounts(read(hourly("RR", 25), rain_column="rr", rain_unit="0.1mm"))[0] == pytest.approx([2.5])


def three_places(minutes_apart, names=("north", "south", "east"), hours=30):
    """Rows of a time, a visibility, a temperature and a place, one place after the other."""
    start = np.datetime64("2024-01-01T00:00")
    return [
        f"{start + 60 * hour + minutes_apart * number},{number + 1},{hour % 7},{name}\n"
        for number, name in enumerate(names)
        for hour in range(hours)
    ]


@pytest.mark.parametrize("order", [list, sorted])
@pytest.mark.parametrize(
    ("minutes_apart", "names"), [(0, "NSE"), (20, "NSE"), (20, "123"), (60 * 20, "NSE"), (60 * 100, "NSE")]
)
def test_stations_under_any_name_are_never_pooled_unasked(read, minutes_apart, names, order):
    text = "time,vis_km,temp,Messpunkt\n" + "".join(order(three_places(minutes_apart, names)))
    with pytest.raises(InputError, match="--station"):
        read(text)
    assert set(read(text, station=names[1], station_column="Messpunkt").visibility_km) == {2}


def test_a_column_found_to_hold_stations_is_listed_and_picked_from(read):
    text = "time,vis_km,temp,Messpunkt\n" + "".join(three_places(0))
    with pytest.raises(InputError, match=r"3 stations \(east, north, south\)"):
        read(text)
    assert (read(text, station="south").hours, read(text, station="all").hours) == (30, 90)


def test_files_of_two_unnamed_places_are_not_pooled_but_two_copies_are_one(read):
    near, far = ("time,vis_km,temp,note\n" + "".join(three_places(0, ["", ""])[n : n + 30]) for n in (0, 30))
    with pytest.raises(InputError, match="seems to mix stations"):
        read(near, far)
    assert read(near, near).hours == read(near, far, station="all").hours == 30


@pytest.mark.parametrize("minutes", [1, 10, 30, 60])
def test_a_measurement_is_not_taken_for_a_column_of_stations(read, minutes):
    rng = np.random.default_rng(minutes)
    for rows in (6, 60, 600):
        cells = [f"{rng.integers(2)},{rng.choice(list('NESW'))},{n // 7}" for n in range(rows)]
        assert read(hourly("flag,wind,temp", *cells, minutes=minutes)).stations == []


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


@needs_outside(REAL_FILES)
@pytest.mark.parametrize(
    ("name", "rows", "under_1km", "median_km"),
    [
        ("knmi-de-bilt-2000-q1.txt", 2184, 49, 10.5),
        ("dwd-vv-01766.txt", 10, 0, 12.5),
        ("tmy3-greensboro-q1.csv", 2160, 97, 16),
    ],
)
def test_real_files_of_three_more_publishers(name, rows, under_1km, median_km):
    km = read_weather([REAL_FILES / name]).visibility_km
    assert (len(km), (km < 1).sum(), np.median(km)) == (rows, under_1km, median_km)


@needs_outside(REAL_FILES)
@pytest.mark.parametrize(
    ("name", "options", "rows", "under_1km"),
    [
        ("darksky-szeged-2006.csv", {}, 1235, 13),
        ("visual-crossing-herndon-2019.csv", {"visibility_unit": "mi", "rain_unit": "in"}, 18, 1),
        ("made-up-suffixes.csv", {}, 8, 1),
        ("made-up-suffixes.csv", {"visibility_unit": "km"}, 8, 1),
    ],
)
def test_exports_of_weather_services(name, options, rows, under_1km):
    km = read_weather([REAL_FILES / name], Reading(**options)).visibility_km
    assert (len(km), (km < 1).sum()) == (rows, under_1km)
