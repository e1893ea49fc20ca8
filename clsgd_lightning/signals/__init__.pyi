from .arrays import ArrayDataset as ArrayDataset
from .audio import AudioDataset as AudioDataset
from .dataset import Dataset as Dataset
from .dataset import SkippedDataWarning as SkippedDataWarning
from .images import ImageDataset as ImageDataset
from .layout import Layout as Layout
from .spiral import SpiralDataset as SpiralDataset
from .traces import TraceDataset as TraceDataset
