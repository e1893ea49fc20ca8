from .figures import densities as densities
