atomo_layer(kernels_cpu
  SOURCES bitpack.cc convert.cc feedback.cc matrix.cc quantise.cc random.cc target.cc thin.cc
  PUBLIC atomo_core
  PRIVATE hwy::hwy)

# Register tiles are arrays of vectors, which the scalable targets cannot have; Arm uses NEON.
# The mask keeps x86's targets (bits 0 to 14), NEON (28 and 29), and the portable ones.
target_compile_definitions(atomo_kernels_cpu PUBLIC
  "HWY_DISABLED_TARGETS=(HWY_SSSE3|~(0x30007fffLL|HWY_EMU128|HWY_SCALAR))")
# Lets the compiler vectorise loops with conditions in them. It changes no result.
target_compile_options(atomo_kernels_cpu PRIVATE -fno-trapping-math -fno-math-errno)
