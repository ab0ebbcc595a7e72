"""Conservation laws and numerical fluxes. Nothing here knows of meshes."""
