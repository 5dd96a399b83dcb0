# Columns of many kinds, beside the text that R shows for each value, in R's three encodings.
#   Rscript tests/support/make_r_columns.R FOLDER    (R 4.5.3, arrow, bit64, Matrix)
suppressMessages({library(Matrix); library(bit64)})
setwd(commandArgs(TRUE)[1])
cells <- paste0("cell", 1:12)
counts <- outer(1:9, 1:12, function(g, c) (g * c + g + 2 * c) %% 7)
dimnames(counts) <- list(c("CD4", paste0("G", 2:9)), cells)

# Columns from a Parquet file are ALTREP vectors of arrow.
plain <- data.frame(text = c(NA, rep(c("T", "B"), 5), "\u03b3?\\"), level = factor(rep(c("b", "a", NA), 4)), whole = c(NA, 2:12))
arrow::write_parquet(plain, file <- tempfile())
meta <- as.data.frame(arrow::read_parquet(file))
rownames(meta) <- cells

# as.character defers its work, so these are saved as numbers.
numbers <- c(0.1 + 0.2, 1 / 3, 1e5, 110000, 1e-4, 0.00012, -2.5, 1e15, 123456789012, 1e-300, Inf, NA)
meta$double <- as.character(numbers)
meta$integer <- as.character(c(100000L, -3L, NA, 4:12))
options(scipen = 100)
meta$fixed <- as.character(c(numbers[1:9], 0, 1, 2))
options(scipen = 0)
meta$falling <- 12:1
meta$midnight <- as.POSIXct("2020-01-01", tz = "Europe/Berlin") + 86400 * c(0:10, NA)
meta$time <- as.POSIXct("2020-03-08 00:30:00", tz = "America/New_York") + 3600 * 0:11
meta$parsed <- strptime(c(NA, sprintf("1969-%02d-28 10:00:05", 2:12)), "%Y-%m-%d %H:%M:%S", tz = "Asia/Tokyo")
meta$day <- as.Date("2020-01-01") + c(NA, 1:11)
meta$long <- as.integer64(c(NA, 2:12)) * 1000000000L
meta$nested <- as.list(1:12)
meta$pair <- matrix(1:24, 12)

study <- list(counts = as(counts, "CsparseMatrix"), meta = meta, raw = as.raw(0:9), complex = 1i, base = mean)
saveRDS(study, "columns.rds")
saveRDS(study[names(study) != "base"], "columns_ascii.rds", ascii = TRUE, compress = FALSE)
writeBin(serialize(study[names(study) != "base"], NULL, xdr = FALSE), "columns_native.rds")
shown <- lapply(meta[setdiff(names(meta), c("nested", "pair"))], function(x) if (is.character(x)) x else ifelse(is.na(x), NA, trimws(format(x))))
write.csv(shown, "columns_shown.csv", row.names = FALSE, fileEncoding = "UTF-8")

# A SummarizedExperiment before Bioconductor 3.10 keeps its assays in a typed field of a reference class.
setClass("SimpleList", representation(listData = "list"))
setClass("Rle", representation(values = "ANY", lengths = "integer"))
setClass("DataFrame", representation(listData = "list", rownames = "ANY", nrows = "integer"))
Assays <- setRefClass("ShallowSimpleListAssays", fields = list(data = "SimpleList"))
setClass("SingleCellExperiment", representation(assays = "ANY", colData = "ANY", NAMES = "ANY", elementMetadata = "ANY", reducedDims = "ANY"))
umap <- matrix(c(1:12, -(1:12)) / 2, 12, dimnames = list(cells, c("UMAP1", "UMAP2")))
saveRDS(new("SingleCellExperiment",
  assays = Assays$new(data = new("SimpleList", listData = list(counts = counts))), NAMES = rownames(counts),
  colData = new("DataFrame", listData = list(batch = new("Rle", values = c("a", "b"), lengths = c(5L, 7L))), rownames = cells, nrows = 12L),
  elementMetadata = new("DataFrame", nrows = 9L), reducedDims = new("SimpleList", listData = list(UMAP = umap))
), "old_sce.rds", compress = "xz")

# The same, with a plain environment in place of the reference class.
setClass("EnvironmentAssays", contains = "environment")
fields <- list2env(list(data = new("SimpleList", listData = list(counts = counts))), parent = emptyenv())
saveRDS(new("SingleCellExperiment",
  assays = new("EnvironmentAssays", fields), NAMES = rownames(counts),
  colData = new("DataFrame", rownames = cells, nrows = 12L), elementMetadata = new("DataFrame", nrows = 9L)
), "old_assays.rds", compress = "xz")

# A later one, with no names for its cells and with a column of runs.
setClass("SimpleAssays", representation(data = "SimpleList"))
saveRDS(new("SingleCellExperiment",
  assays = new("SimpleAssays", data = new("SimpleList", listData = list(counts = as(counts, "TsparseMatrix")))), NAMES = rownames(counts),
  colData = new("DataFrame", listData = list(batch = new("Rle", values = c("a", "b"), lengths = c(5L, 7L)), rank = 1:12), nrows = 12L),
  elementMetadata = new("DataFrame", nrows = 9L)
), "runs.rds")

# The slots of Seurat 2, whose raw.data keeps the cells that were filtered out.
setClass("assay", representation(raw.data = "ANY", key = "character"))
setClass("dim.reduction", representation(cell.embeddings = "matrix"))
setClass("seurat", representation(raw.data = "ANY", data = "ANY", assay = "list", ident = "factor", meta.data = "data.frame", dr = "list", cell.names = "character"))
adt <- outer(1:3, 1:12, function(p, c) 10 * p + c)
dimnames(adt) <- list(c("CD4", "CD8a", "PD-1"), cells)
kept <- cells[12:3]
saveRDS(new("seurat",
  raw.data = as(counts, "TsparseMatrix"), data = log1p(counts[, kept]), cell.names = kept,
  assay = list(CITE = new("assay", raw.data = as.data.frame(adt), key = "cite_")),
  ident = setNames(factor(rep(c("T", "B"), 5)), kept), meta.data = data.frame(nUMI = colSums(counts[, kept])),
  dr = list(umap = new("dim.reduction", cell.embeddings = umap[kept, ]))
), "seurat2.rds")
