# Time one R solver for solver.py: Rscript solver.R glasso|huge FOLDER SIZE ALPHA
arguments <- commandArgs(trailingOnly = TRUE)
solver <- arguments[1]
folder <- arguments[2]
size <- as.integer(arguments[3])
alpha <- as.numeric(arguments[4])

S <- matrix(readBin(file.path(folder, "S"), "double", size * size), size)
invisible(loadNamespace(solver))
seconds <- system.time(
  precision <- if (solver == "glasso") {
    glasso::glasso(S, alpha, thr = 1e-6, penalize.diagonal = FALSE)$wi
  } else {
    # huge always penalises the diagonal. Taking alpha off it first gives the same problem.
    huge::huge(S - alpha * diag(size), lambda = alpha, method = "glasso", verbose = FALSE)$icov[[1]]
  }
)[["elapsed"]]
writeBin(c(seconds, as.matrix(precision)), file.path(folder, "answer"))
