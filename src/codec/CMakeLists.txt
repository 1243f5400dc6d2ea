# The methods' folders are part of this layer. Their cpu_kernels are built as src/kernels/cpu is.
set(methods "${PROJECT_SOURCE_DIR}/src/methods")
file(GLOB method_coders CONFIGURE_DEPENDS "${methods}/*/*.cc")
file(GLOB method_kernels CONFIGURE_DEPENDS "${methods}/*/cpu_kernels/*.cc")

atomo_layer(codec
  SOURCES codec.cc cpu_engine.cc cpu_residual_ops.cc encoder.cc envelope.cc factors.cc
          lossy_coder.cc piece_reader.cc residual.cc stored_codec.cc
          ${method_coders} ${method_kernels}
  PUBLIC atomo_kernels_cpu
  PRIVATE hwy::hwy atomo_eigen)

get_target_property(kernel_options atomo_kernels_cpu COMPILE_OPTIONS)
set_property(SOURCE ${method_kernels} PROPERTY COMPILE_OPTIONS ${kernel_options})
# Instrumenting Eigen's solvers takes minutes, and would check little of ours.
set_property(SOURCE "${methods}/spectral/cpu_kernels/eigenvectors.cc"
                    "${methods}/spectral/cpu_kernels/singular_vectors.cc"
             APPEND PROPERTY COMPILE_OPTIONS "$<$<CONFIG:Sanitize>:-fno-sanitize=all;-DNDEBUG>")

add_subdirectory(cuda)
