from .job import Run as Run
from .launch import train as train
