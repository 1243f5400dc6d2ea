# A Piece holds the list's Layout variant, so this builds the layers again with the list in all.h.
# They are one unoptimised translation unit, to keep that to seconds. Two files that define the same
# name in an anonymous namespace clash here, and one of them has to rename it.
set(sources "")
foreach(layer atomo_core atomo_codec atomo_collective atomo_reducer)
  get_target_property(folder ${layer} SOURCE_DIR)
  get_target_property(files ${layer} SOURCES)
  list(TRANSFORM files PREPEND "${folder}/" REGEX "^[^/]")
  list(APPEND sources ${files})
endforeach()

set(below atomo_reducer)
set(engine ../cpp/support/cpu_engine.cc)
set(own_main "")
if(TARGET atomo_codec_cuda_on_host)
  get_property(files GLOBAL PROPERTY ATOMO_CUDA_SOURCES)
  set_source_files_properties(${files} PROPERTIES LANGUAGE CXX)
  list(APPEND sources ${files})
  list(APPEND below atomo_codec_cuda_on_host)
  set(engine ../cuda/main.cc)
  set(own_main OWN_MAIN)
endif()

# Of the methods, all.h lists two. The other files that are left out never see a Piece.
set(unlisted ${sources})
list(FILTER unlisted INCLUDE REGEX "/src/methods/|/(blas|factors|hash|hash_avx2|solver)\\.c[cu]$")
list(FILTER unlisted EXCLUDE REGEX "/src/methods/(dense|quantised)/")
list(REMOVE_ITEM sources ${unlisted})

add_library(atomo_with_new_method OBJECT ${sources} ../cpp/support/memory.cc)
set_target_properties(atomo_with_new_method PROPERTIES
  UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 EXPORT_COMPILE_COMMANDS OFF)
target_compile_definitions(atomo_with_new_method PUBLIC ATOMO_METHOD_LIST="all.h")
# The layers' own targets report their warnings.
target_compile_options(atomo_with_new_method PUBLIC -O0 PRIVATE -w)
target_include_directories(atomo_with_new_method PUBLIC . ../cpp)
target_link_libraries(atomo_with_new_method PUBLIC ${below})
if(TARGET atomo_codec_cuda_on_host)
  atomo_run_kernels_on_host(atomo_with_new_method)
endif()

atomo_test(new_method_test
  SOURCES new_method_test.cc sign/cpu.cc ../cpp/codec_examples_test.cc
          ../cpp/support/local_ranks.cc ${engine}
  LINK atomo_with_new_method atomo_test_support ${own_main})
set_source_files_properties(../cuda/main.cc PROPERTIES COMPILE_DEFINITIONS ATOMO_TRIALS=48)
