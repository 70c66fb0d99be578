"""Reads weather files as their publishers serve them, and as people save them again."""

from gateway.plan.weather.reader import read_weather
from gateway.plan.weather.reading import Reading
from gateway.plan.weather.record import Weather

__all__ = ["Reading", "Weather", "read_weather"]
