# The installed tree, which is also the archive that `cpack` makes. It can be moved:
#   bin/vqround  include/vqround/  lib/libvqround.so  lib/cmake/vqround/  lib/vqround/ (the libraries that both load)

include(CMakePackageConfigHelpers)

# The public API. The archives that define it go in whole; they pull in what they need of the others.
file(CONFIGURE OUTPUT shared.cpp CONTENT "")
add_library(vqround_shared SHARED ${PROJECT_BINARY_DIR}/shared.cpp)
add_library(vqround::vqround ALIAS vqround_shared)
set(archives $<TARGET_FILE:vqround_pipeline>,$<TARGET_FILE:vqround_plan>,$<TARGET_FILE:vqround_recipe>)
target_link_options(vqround_shared PRIVATE "LINKER:--whole-archive,${archives},--no-whole-archive")
target_link_libraries(vqround_shared PRIVATE vqround_pipeline)
target_include_directories(vqround_shared INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:include>)
target_compile_features(vqround_shared INTERFACE cxx_std_17)
set_target_properties(vqround_shared PROPERTIES OUTPUT_NAME vqround EXPORT_NAME vqround VERSION ${PROJECT_VERSION}
                                                SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})

set_target_properties(vqround PROPERTIES INSTALL_RPATH $ORIGIN/../lib/vqround)
set_target_properties(vqround_shared PROPERTIES INSTALL_RPATH $ORIGIN/vqround)
foreach(target vqround vqround_shared)
  # RPATH, unlike RUNPATH, also serves the libraries' own dependencies.
  target_link_options(${target} PRIVATE LINKER:--disable-new-dtags)
endforeach()

install(TARGETS vqround RUNTIME DESTINATION bin)
install(TARGETS vqround_shared EXPORT vqround LIBRARY DESTINATION lib)
install(DIRECTORY include/vqround DESTINATION include)
install(FILES LICENSE README.md DESTINATION share/doc/vqround)
install(DIRECTORY docs DESTINATION share/doc/vqround)
install(DIRECTORY configs/presets DESTINATION share/vqround)
install(EXPORT vqround NAMESPACE vqround:: FILE vqround-config.cmake DESTINATION lib/cmake/vqround)
write_basic_package_version_file(vqround-config-version.cmake COMPATIBILITY SameMajorVersion)
install(FILES ${PROJECT_BINARY_DIR}/vqround-config-version.cmake DESTINATION lib/cmake/vqround)

install(CODE "set(program \"$<TARGET_FILE:vqround>\")")
install(SCRIPT ${CMAKE_CURRENT_LIST_DIR}/InstallLibraries.cmake)

# One file of each project whose code is compiled into the program. python/licences.py finds their licences by these.
get_directory_property(cli11 DIRECTORY tools/vqround DEFINITION CLI11_CONFIG)
set(compiled_in ${cli11} ${nlohmann_json_CONFIG} ${xxhash_INCLUDEDIR}/xxhash.h
                ${faiss_library} ${VQROUND_LLAMA_CPP_SOURCE}/common/jinja/runtime.h ${VQROUND_TORCH_ROOT}/include/ATen/ATen.h)
if(VQROUND_HAS_NVCC)
  list(APPEND compiled_in ${CUDA_cudart_static_LIBRARY})
endif()
list(JOIN compiled_in "\n" compiled_in)
file(WRITE ${PROJECT_BINARY_DIR}/compiled-in.txt "${compiled_in}\n")

set(CPACK_GENERATOR TGZ)
set(CPACK_PACKAGE_FILE_NAME vqround-${PROJECT_VERSION}-linux-${CMAKE_SYSTEM_PROCESSOR})
set(CPACK_SOURCE_GENERATOR "")
include(CPack)
