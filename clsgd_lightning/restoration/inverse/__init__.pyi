from .images import restore as restore
from .solver import pnp_admm as pnp_admm
