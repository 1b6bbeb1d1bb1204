# Sets VQROUND_GLOO_INCLUDE. LibTorch contains Gloo and includes its headers in ProcessGroupGloo.hpp, but does not ship
# them. That header only holds pointers to Gloo's classes, so the few declarations in gloo_declarations.h serve for all.

set(VQROUND_GLOO_INCLUDE ${PROJECT_BINARY_DIR}/declarations)
foreach(header algorithm.h common/error.h context.h rendezvous/store.h transport/device.h)
  file(CONFIGURE OUTPUT ${VQROUND_GLOO_INCLUDE}/gloo/${header} CONTENT "#include <gloo/declarations.h>\n")
endforeach()
configure_file(${CMAKE_CURRENT_LIST_DIR}/gloo_declarations.h ${VQROUND_GLOO_INCLUDE}/gloo/declarations.h COPYONLY)
