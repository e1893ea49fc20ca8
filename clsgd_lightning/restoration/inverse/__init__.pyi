from .admm import pnp_admm as pnp_admm
from .images import restore as restore
