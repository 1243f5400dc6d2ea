# One target a layer. Each links only the layers below it.

add_library(atomo_options INTERFACE)
target_include_directories(atomo_options INTERFACE "${PROJECT_SOURCE_DIR}/include"
                                                   "${CMAKE_CURRENT_SOURCE_DIR}")
# No fused a * b + c unless a kernel asks for it: decoding gives the same bits on every machine.
target_compile_options(atomo_options INTERFACE
  "$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-ffp-contract=off>"
  "$<$<AND:$<COMPILE_LANGUAGE:CXX>,$<BOOL:${ATOMO_WERROR}>>:-Werror>")

function(atomo_layer name)
  cmake_parse_arguments(PARSE_ARGV 1 layer "" "" "SOURCES;PUBLIC;PRIVATE")
  add_library(atomo_${name} STATIC ${layer_SOURCES})
  target_link_libraries(atomo_${name} PUBLIC atomo_options ${layer_PUBLIC} PRIVATE ${layer_PRIVATE})
  set_property(GLOBAL APPEND PROPERTY ATOMO_LAYERS atomo_${name})
endfunction()

add_subdirectory(core)
add_subdirectory(kernels)
add_subdirectory(codec)
add_subdirectory(transport)
add_subdirectory(collective)
add_subdirectory(reducer)
add_subdirectory(communicator)
if(ATOMO_TORCH)
  add_subdirectory(torch)
endif()
