"""Reads weather files as their publishers serve them, and as people save them again."""

from gateway.channel.weather.reader import Reading, read_weather
from gateway.channel.weather.record import Source, Weather
from gateway.channel.weather.times import DateOrder
from gateway.channel.weather.visibility import Unit

__all__ = ["DateOrder", "Reading", "Source", "Unit", "Weather", "read_weather"]
