"""The methods that take stochastic steps: VR-SPP and SG."""
