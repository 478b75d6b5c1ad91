"""Tools that know no Hamiltonian: linear algebra, chunks, devices, status codes and files."""
