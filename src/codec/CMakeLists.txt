atomo_layer(codec
  SOURCES codec.cc cpu_residual_ops.cc cpu_engine.cc encoder.cc envelope.cc residual.cc stored_codec.cc
          # The methods.
          dense.cc elias.cc entry.cc factors.cc fourier.cc hadamard.cc lossy_coder.cc low_rank.cc
          packed.cc quantiser.cc source.cc spectral.cc spectral_basis.cc spectral_subspace.cc
  PUBLIC atomo_kernels_cpu)

add_subdirectory(cuda)
