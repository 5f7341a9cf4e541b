"""The orthonormal layers' factorisation and products, in float32."""
