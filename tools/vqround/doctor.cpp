#include "pipeline/doctor.h"

#include <nlohmann/json.hpp>

#include "base/errors.h"
#include "command.h"

namespace vqround {
namespace {

void print_row(std::string_view label, const std::string& text) { print(strfmt("{:<26}{}\n", label, text)); }

void print_diagnosis(const Json& report) {
  const auto text = [&](const char* key) { return report[key].is_null() ? "none" : report[key].get<std::string>(); };
  print_row("vqround", strfmt("{}, built {} CUDA on LibTorch {}", text("version"),
                              report["cuda_build"].get<bool>() ? "with" : "without", text("libtorch")));
  print_row("system", text("system"));
  print_row("CPU", text("cpu"));
  const std::string release = report["driver"].is_null() ? "" : text("driver") + ", ";
  print_row("NVIDIA driver",
            report["driver_cuda"].is_null() ? text("driver") : release + "runs CUDA " + text("driver_cuda"));
  for (int index = 0; const Json& gpu : report["gpus"]) {
    print_row(strfmt("GPU {}", index++), strfmt("{}, sm_{}, {}", gpu["name"].get<std::string>(),
                                                gpu["capability"].get<int>(), human_bytes(gpu["memory_bytes"])));
  }
  if (!report["gpu_obstacle"].is_null()) print_row("GPU unusable", text("gpu_obstacle"));
  for (const char* key : {"device", "kernels"}) print_row(key, text(key));
  print_row("k-means", text("kmeans"));
  print_row("precision",
            strfmt("{} in initialization, {} in tuning", report["precision"]["initialize"].get<std::string>(),
                   report["precision"]["tune"].get<std::string>()));
  print_row("free memory", human_bytes(report["free_memory_bytes"]));
  if (const uint64_t bytes = report["free_device_memory_bytes"]; bytes > 0)
    print_row("free GPU memory", human_bytes(bytes));
  print_row("free disk, in this folder", human_bytes(report["free_disk_bytes"]));
  for (const auto& [name, value] : report["environment"].items()) print_row(name, quote(value.get<std::string>()));
  print(strfmt("\nself-check; the kernels' part took {:.2f} s\n", report["check_seconds"].get<double>()));
  for (const auto& [name, outcome] : report["checks"].items()) print_row("  " + name, outcome);
}

}  // namespace

Command doctor_command() {
  const auto run = [](const Shared& shared) {
    Json report = {{"version", VQROUND_VERSION}};
    report.update(diagnose(shared.device));
    shared.json ? print(json_line(report) + "\n") : print_diagnosis(report);
    if (!report["ok"].get<bool>()) fail("the self-check failed: please report that, with all of this output");
  };
  return {"doctor",
          "Show what this machine offers, and check the kernels on it",
          {},
          R"(The report holds no paths, names or tokens, so it can be pasted into an issue as it is.

Examples:
  vqround doctor
  vqround doctor --device cuda:1 --json)",
          run};
}

}  // namespace vqround
