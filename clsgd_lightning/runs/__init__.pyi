from .job import Run as Run
from .launching.python import train as train
