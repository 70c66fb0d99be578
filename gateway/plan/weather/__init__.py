"""Reads weather files as their publishers serve them, and as people save them again."""

from gateway.plan.weather.reader import Reading, read_weather
from gateway.plan.weather.record import Source, Weather
from gateway.plan.weather.times import DateOrder
from gateway.plan.weather.visibility import Unit

__all__ = ["DateOrder", "Reading", "Source", "Unit", "Weather", "read_weather"]
