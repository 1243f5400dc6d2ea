atomo_layer(codec
  SOURCES codec.cc cpu_engine.cc dense.cc elias.cc entry.cc envelope.cc lossy_coder.cc packed.cc
          quantiser.cc source.cc spectral.cc spectral_basis.cc spectral_subspace.cc
          stored_codec.cc
  PUBLIC atomo_kernels_cpu)

add_subdirectory(cuda)
