# libatomo, which is all the layers as one shared library, and the package that finds it.

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

# The layers that define the public interface go in whole. The rest follows as they need it.
set(public_layers atomo_core atomo_codec atomo_communicator)
add_library(atomo SHARED)
add_library(atomo::atomo ALIAS atomo)
if(ATOMO_WITH_MPI)
  include("${CMAKE_CURRENT_LIST_DIR}/MpiFamily.cmake")
  atomo_mpi_family(ATOMO_MPI_FAMILY)
  list(APPEND public_layers atomo_communicator_mpi)
  target_link_libraries(atomo PUBLIC MPI::MPI_CXX)
endif()
if(ATOMO_WITH_NCCL)
  list(APPEND public_layers atomo_communicator_nccl)
  target_link_libraries(atomo PUBLIC NCCL::nccl)
endif()
foreach(layer IN LISTS public_layers)
  target_sources(atomo PRIVATE $<TARGET_OBJECTS:${layer}>)
endforeach()
target_link_libraries(atomo PRIVATE ${public_layers})
target_compile_features(atomo PUBLIC cxx_std_20)
target_include_directories(atomo PUBLIC "$<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>"
                                        "$<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>")
set_target_properties(atomo PROPERTIES
  LINKER_LANGUAGE CXX VERSION ${PROJECT_VERSION}
  SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})
target_link_options(atomo PRIVATE
  "$<$<PLATFORM_ID:Linux>:LINKER:--version-script=${CMAKE_CURRENT_LIST_DIR}/exports.map>")

set(package_dir "${CMAKE_INSTALL_LIBDIR}/cmake/atomo")
configure_package_config_file("${CMAKE_CURRENT_LIST_DIR}/atomo-config.cmake.in" atomo-config.cmake
                              INSTALL_DESTINATION "${package_dir}")
write_basic_package_version_file(atomo-config-version.cmake COMPATIBILITY SameMinorVersion)

install(TARGETS atomo EXPORT atomo-targets COMPONENT library)
install(DIRECTORY "${PROJECT_SOURCE_DIR}/include/atomo" TYPE INCLUDE COMPONENT library)
install(EXPORT atomo-targets NAMESPACE atomo:: DESTINATION "${package_dir}" COMPONENT library)
install(FILES "${CMAKE_CURRENT_BINARY_DIR}/atomo-config.cmake"
              "${CMAKE_CURRENT_BINARY_DIR}/atomo-config-version.cmake"
              "${CMAKE_CURRENT_LIST_DIR}/FindNCCL.cmake"
              "${CMAKE_CURRENT_LIST_DIR}/MpiFamily.cmake"
        DESTINATION "${package_dir}" COMPONENT library)
