"""What every paper needs: checks of arguments, and quadrature along one life."""
