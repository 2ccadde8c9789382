"""The kinds of dynamics, and how an ODE or an SDE is followed over one gap."""
