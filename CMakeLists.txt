cmake_minimum_required(VERSION 3.18)
project(gpuproj LANGUAGES CXX)

option(GPUPROJ_WERROR "Treat warnings in kernels/ as errors" OFF)
option(GPUPROJ_SANITIZE "Build with ASan and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# The loops that gain from more than this are marked by hand, and -O3 takes half as long again.
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
# Most files are shorter than the headers that they include.
set(CMAKE_UNITY_BUILD ON)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 16)

find_path(CHOLMOD_INCLUDE cholmod.h PATH_SUFFIXES suitesparse)
find_library(CHOLMOD_LIBRARY cholmod)
find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(NOT CHOLMOD_INCLUDE OR NOT CHOLMOD_LIBRARY OR NOT Python_FOUND)
  message(FATAL_ERROR
    "gpuproj needs CHOLMOD (SuiteSparse), OpenBLAS and Python's headers. Install them with\n"
    "  Debian, Ubuntu: sudo apt-get install g++ python3-dev libsuitesparse-dev libopenblas-dev\n"
    "  Fedora:         sudo dnf install gcc-c++ python3-devel suitesparse-devel openblas-devel\n")
endif()
find_package(nanobind CONFIG REQUIRED)

# With paths relative to the build folder, copies of the checkout share their objects.
find_program(CCACHE ccache)
if(CCACHE AND NOT CMAKE_CXX_COMPILER_LAUNCHER)
  set(CMAKE_CXX_COMPILER_LAUNCHER env CCACHE_BASEDIR=${CMAKE_SOURCE_DIR}/kernels ${CCACHE})
endif()

# Wheels run anywhere: only the lane targets below go beyond the baseline instruction set.
add_library(options INTERFACE)
target_include_directories(options INTERFACE kernels)
target_include_directories(options SYSTEM INTERFACE ${CHOLMOD_INCLUDE})
target_link_libraries(options INTERFACE ${CHOLMOD_LIBRARY} ${CMAKE_DL_LIBS})
target_compile_options(options INTERFACE -Wall -Wextra -Wshadow -Wno-psabi -fno-math-errno -fno-trapping-math
                       -ffp-contract=fast -fopenmp-simd $<$<BOOL:${GPUPROJ_WERROR}>:-Werror>)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
  target_compile_options(options INTERFACE -ftree-vectorize -fvect-cost-model=dynamic -fpeel-loops)
endif()
if(GPUPROJ_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_options(options INTERFACE ${sanitizers} -Og -g1)
  target_link_options(options INTERFACE ${sanitizers})
endif()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS kernels/cpu/*.cpp)
list(FILTER sources EXCLUDE REGEX routes/target.cpp)
add_library(kernels STATIC ${sources})
target_link_libraries(kernels PUBLIC options)

include(CheckCXXCompilerFlag)
check_cxx_compiler_flag(-mmove-max=256 HAS_MOVE_MAX)
function(add_lane_target name vector_bytes registers)
  add_library(${name} OBJECT kernels/cpu/routes/target.cpp)
  target_compile_definitions(${name} PRIVATE GPUPROJ_TARGET=${name}
                             GPUPROJ_VECTOR_BYTES=${vector_bytes} GPUPROJ_REGISTERS=${registers} ${ARGN})
  set_target_properties(${name} PROPERTIES UNITY_BUILD OFF)
  target_link_libraries(${name} PRIVATE options)
  # By default GCC copies a pack in pieces, and a whole load from those stalls.
  if(HAS_MOVE_MAX)
    math(EXPR bits "8 * ${vector_bytes}")
    target_compile_options(${name} PRIVATE -mmove-max=${bits} -mstore-max=${bits})
  endif()
  target_sources(kernels PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()

add_lane_target(portable 16 2)
# The targets share their source, so the sanitizers need only one.
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT GPUPROJ_SANITIZE)
  target_compile_definitions(kernels PRIVATE GPUPROJ_X86_TARGETS)
  add_lane_target(narrow 16 1 GPUPROJ_FEATURES="avx2,fma" GPUPROJ_NARROW)
  add_lane_target(avx2 32 2 GPUPROJ_FEATURES="avx2,fma")
  add_lane_target(avx512 64 1 GPUPROJ_FEATURES="avx512f,avx512dq,fma")
endif()

nanobind_add_module(_kernels NB_SUPPRESS_WARNINGS NOSTRIP kernels/python/module.cpp)
target_link_libraries(_kernels PRIVATE kernels)
install(TARGETS _kernels LIBRARY DESTINATION gpuproj/_native)
# An editable install reads the CUDA sources from the checkout.
if(NOT SKBUILD_STATE STREQUAL "editable")
  install(DIRECTORY kernels/cuda kernels/shared DESTINATION gpuproj/kernels)
endif()
