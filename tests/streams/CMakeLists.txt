# The reducer's use of a GPU's streams, on the host's stand-in for the CUDA runtime.
if(TARGET atomo_codec_cuda_on_host)
  atomo_test(streams_on_host_test SOURCES streams_test.cc
                                  LINK atomo_test_support atomo_reducer atomo_codec_cuda_on_host)
endif()
