# Compiler settings, and the tools that keep builds short where they are installed.

# Where scripts/setup puts what it downloads. scripts/env.sh holds the same rule.
if(NOT "$ENV{VQROUND_CACHE}" STREQUAL "")
  set(VQROUND_CACHE $ENV{VQROUND_CACHE})
elseif(NOT "$ENV{XDG_CACHE_HOME}" STREQUAL "")
  set(VQROUND_CACHE $ENV{XDG_CACHE_HOME}/vqround)
else()
  set(VQROUND_CACHE $ENV{HOME}/.cache/vqround)
endif()

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()
# The hot loops are in src/kernels and in LibTorch; -O3 elsewhere only costs compile time.
string(REPLACE "-O3" "-O2" CMAKE_CXX_FLAGS_RELEASE "${CMAKE_CXX_FLAGS_RELEASE}")

if(VQROUND_SANITIZE)
  # LibTorch's own classes are built without the sanitizers, so their virtual tables cannot be checked.
  add_compile_options(-fsanitize=address,undefined -fno-sanitize=vptr -fno-sanitize-recover=all -fno-omit-frame-pointer)
  add_link_options(-fsanitize=address,undefined)
endif()

find_program(CCACHE ccache)
if(CCACHE AND NOT CMAKE_CXX_COMPILER_LAUNCHER)
  set(CMAKE_CXX_COMPILER_LAUNCHER
      ${CMAKE_COMMAND} -E env CCACHE_DIR=${VQROUND_CACHE}/ccache CCACHE_BASEDIR=${PROJECT_SOURCE_DIR}
      CCACHE_SLOPPINESS=pch_defines,time_macros ${CCACHE})
endif()

include(CheckLinkerFlag)
check_linker_flag(CXX -fuse-ld=mold VQROUND_HAS_MOLD)
if(VQROUND_HAS_MOLD)
  add_link_options($<$<LINK_LANGUAGE:CXX>:-fuse-ld=mold>)
endif()
