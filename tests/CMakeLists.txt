find_package(GTest REQUIRED)

add_subdirectory(cpp)
add_subdirectory(cuda)
